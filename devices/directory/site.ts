// Finds out whether a directory holds a library, and keeps hold of that directory while it is used.
import { constants } from 'node:fs';
import { access, open, readdir, statfs, type FileHandle } from 'node:fs/promises';
import { codeOf, messageOf } from '../../base/errors.js';
import { parseJson } from '../../base/text/json.js';
import type { Absence, Acceptance, Site } from './messages.js';

export const MARKER = 'pool.json';
export const MARKER_VERSION = 1;
export const INCOMING = 'incoming';
const MOST_MARKER_BYTES = 4096;
/** A copy of a bucket has no marker. */
const SIGNS = [MARKER, 'store', 'blocks'];
/** What file systems, NAS boxes and desktops put into a directory unasked. */
const FURNITURE =
  /^(\..*|lost\+found|@eadir|#recycle|#snapshot|\$recycle\.bin|system volume information|thumbs\.db|desktop\.ini|incoming)$/;

export class Absent extends Error {
  constructor(readonly absence: Absence) {
    super(absence.kind);
  }
}

/** A pipe under a block's name must not hold the reader up. */
export const FOR_READING = constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW;

async function readMarker(path: string): Promise<string | undefined> {
  const file = await open(path, FOR_READING);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(MOST_MARKER_BYTES), 0, MOST_MARKER_BYTES, 0);
    const { version, pool } = (parseJson(buffer.subarray(0, bytesRead)) ?? {}) as Record<string, unknown>;
    if (typeof version === 'number' && version > MARKER_VERSION) throw new Absent({ kind: 'newer', version });
    return typeof pool === 'string' && /^[\w-]{1,32}$/.test(pool) ? pool : undefined;
  } finally {
    await file.close();
  }
}

/** Every path goes through the open directory, so a share that is unmounted meanwhile leaves no way into its mount point. */
export class Root {
  readonly path: string;

  private constructor(private readonly handle: FileHandle) {
    this.path = `/proc/self/fd/${handle.fd}`;
  }

  static async within<T>(path: string, work: (root: Root) => Promise<T>): Promise<T> {
    const handle = await open(path, constants.O_RDONLY | constants.O_DIRECTORY).catch((error: unknown) => {
      throw new Absent(
        codeOf(error) === 'ENOENT' ? { kind: 'nothing' } : { kind: 'unreadable', cause: causeOf(error) },
      );
    });
    try {
      return await work(new Root(handle));
    } finally {
      await handle.close().catch(() => undefined);
    }
  }

  /** Rejects with `Absent` unless the library is there. */
  async inspect(accepts: Acceptance): Promise<Site> {
    try {
      const names = await readdir(this.path);
      const lower = names.map((name) => name.toLowerCase());
      if (!SIGNS.some((sign) => lower.includes(sign))) {
        const robot = lower.some((name) => name === 'library.json' || name.endsWith('.tape'));
        throw new Absent({
          kind: robot ? 'robot' : lower.every((name) => FURNITURE.test(name)) ? 'empty' : 'other files',
        });
      }
      const marker = names[lower.indexOf(MARKER)];
      const pool = marker === undefined ? undefined : await readMarker(`${this.path}/${marker}`);
      const accepted = 'only' in accepts ? pool === accepts.only : !accepts.not.includes(pool ?? '');
      if (!accepted) throw new Absent({ kind: 'other pool', pool });
      const [{ dev }, { blocks, bavail, bsize }] = await Promise.all([this.handle.stat(), statfs(this.path)]);
      const readOnly = await access(this.path, constants.W_OK).then(
        () => false,
        () => true,
      );
      return { readOnly, device: dev, freeBytes: blocks > 0 ? bavail * bsize : null, pool };
    } catch (error) {
      throw error instanceof Absent ? error : new Absent({ kind: 'unreadable', cause: causeOf(error) });
    }
  }
}

/** Without the path, which would only show the number of a descriptor. */
export function causeOf(error: unknown): string {
  return messageOf(error).replace(/, \w+( '.*)?$/s, '');
}
