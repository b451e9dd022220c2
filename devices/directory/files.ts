// Objects as plain files. Nothing here needs hard links, locks, letter case, or a second write to a file.
import { randomBytes } from 'node:crypto';
import { mkdir, open, readdir, rename, rmdir, stat, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, Errno } from '../../base/errors.js';
import { allSettled } from '../../base/waiting.js';
import { uncache, writeOut } from '../disk/directory.js';
import { partsBetween, totalLength } from '../disk/parts.js';
import { ENDS } from '../objects/keys.js';
import type { Entry } from '../objects/objects.js';
import { FOR_READING, INCOMING } from './site.js';
import { SLOT_BYTES } from './tray.js';

const LABEL = /^s[\da-z]{9}-[\da-f]{12}$/i;
const NAME = /^(s[\da-z]{9}-[\da-f]{12}(\.\d{16})?|(word\.)?\d{16})$/i;
const STEP_BYTES = 4 * 2 ** 20;
/** A larger file is not one of ours, and is read only so far. */
const MOST_BYTES = SLOT_BYTES;
const STATS_AT_ONCE = 8;
const ATTEMPTS = 8;

/** The drafts that this process is writing. Any other was left by a crash, or is a rival's. */
const ownDrafts = new Set<string>();

function orAbsent<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  });
}

/** Some shares have no such call, and make names durable as they change them. */
export async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  await folder
    .sync()
    .catch((error: unknown) => {
      if (!['EINVAL', 'ENOTSUP', 'ENOSYS'].includes(codeOf(error) ?? '')) throw error;
    })
    .finally(() => folder.close());
}

export class Files {
  constructor(
    private readonly root: string,
    private readonly progress: () => void,
  ) {}

  /** Names come in the case in which they were written, and what others have put beside them is left out. */
  async list(folder: string, stem: string, after: string): Promise<Entry[]> {
    const path = await this.#find(folder);
    const found = path === undefined ? [] : ((await orAbsent(readdir(path))) ?? []);
    const spelled = (name: string): string =>
      LABEL.test(name) ? `${name.toUpperCase()}/` : /^s/i.test(name) ? name.toUpperCase() : name.toLowerCase();
    const names = [...new Set(found.filter((name) => NAME.test(name)).map(spelled))]
      .filter((name) => name.startsWith(stem) && name > after)
      .sort();
    // Only a block's size is ever asked for.
    if (!LABEL.test(folder.split('/').at(-2) ?? '')) return names.map((name) => ({ name, sizeBytes: 0 }));
    const entries: Entry[] = [];
    for (let at = 0; at < names.length; at += STATS_AT_ONCE) {
      const some = names.slice(at, at + STATS_AT_ONCE);
      const stats = await Promise.all(some.map((name) => orAbsent(stat(`${path}/${name}`))));
      entries.push(...some.flatMap((name, index) => (stats[index] ? [{ name, sizeBytes: stats[index].size }] : [])));
      if (at > 0 && at % (32 * STATS_AT_ONCE) === 0) this.progress();
    }
    return entries;
  }

  /** `room` gives the memory for so many bytes. */
  async get(key: string, room: (lengthBytes: number) => Buffer, maxBytes = MOST_BYTES): Promise<Buffer | undefined> {
    const path = await this.#find(key);
    const file = path === undefined ? undefined : await orAbsent(open(path, FOR_READING));
    if (!file) return undefined;
    try {
      const stats = await file.stat();
      if (!stats.isFile()) return undefined;
      const bytes = room(Math.min(stats.size, maxBytes, MOST_BYTES));
      let done = 0;
      while (done < bytes.length) {
        if (done > 0) this.progress();
        const { bytesRead } = await file.read(bytes, done, Math.min(STEP_BYTES, bytes.length - done), done);
        // A share that loses its server may end a file early, which says nothing against the file.
        if (bytesRead === 0) throw new Errno('ECONNRESET', 'the file ended before its size');
        done += bytesRead;
      }
      // The next read then comes from the medium, as `verify` and the check of a checkpoint need.
      await uncache(file.fd);
      return bytes;
    } finally {
      await file.close();
    }
  }

  /**
   * A rename would replace what is there, so a writer first makes its draft, then removes all others, and only then
   * looks for the name. Of two that want one name, the later to look either finds it or has removed the other's draft.
   */
  async create(key: string, parts: readonly Buffer[]): Promise<boolean> {
    if (key.startsWith(ENDS)) return this.#mark(key);
    for (let attempt = 1; ; attempt++) {
      const stem = `${key.replaceAll('/', '_').toLowerCase()}.`;
      const name = stem + randomBytes(6).toString('hex');
      const incoming = await this.#makeFolder(INCOMING);
      const draft = `${incoming}/${name}`;
      ownDrafts.add(name);
      try {
        await this.#write(draft, parts).finally(() => this.#clearDrafts(incoming, stem, name));
        if ((await this.#find(key)) !== undefined) return false;
        await this.#publish(draft, key, parts);
        return true;
      } catch (error) {
        if (!['ENOENT', 'ESTALE', 'EBUSY'].includes(codeOf(error) ?? '') || attempt === ATTEMPTS) throw error;
      } finally {
        if (ownDrafts.delete(name)) await unlink(draft).catch(() => undefined);
      }
      await sleep(Math.random() * 10 * 2 ** attempt);
    }
  }

  async remove(key: string): Promise<void> {
    const path = await this.#find(key);
    if (path === undefined) return;
    await orAbsent(unlink(path));
    if (!LABEL.test(key.split('/').at(-2) ?? '')) return;
    // It fails until the cartridge's last block has gone.
    await rmdir(dirname(path)).then(
      () => syncFolder(dirname(dirname(path))),
      () => undefined,
    );
  }

  /** The mark of a cartridge's end is empty, and only saves a listing, so it need not be durable. */
  async #mark(key: string): Promise<boolean> {
    const folder = await this.#makeFolder(dirname(key));
    try {
      await (await open(`${folder}/${key.slice(key.lastIndexOf('/') + 1)}`, 'wx', 0o600)).close();
      return true;
    } catch (error) {
      if (codeOf(error) === 'EEXIST') return false;
      throw error;
    }
  }

  /** A share may report a failed write only when the file is closed. */
  async #write(path: string, parts: readonly Buffer[]): Promise<void> {
    const file = await open(path, 'wx', 0o600);
    try {
      for (let at = 0; at < totalLength(parts); at += STEP_BYTES) {
        if (at > 0) this.progress();
        await writeOut(file.fd, partsBetween(parts, at, at + STEP_BYTES), at);
      }
      if (totalLength(parts) >= STEP_BYTES) this.progress();
      await file.sync();
      await uncache(file.fd);
    } catch (error) {
      await file.close().catch(() => undefined);
      throw error;
    }
    await file.close();
  }

  async #publish(draft: string, key: string, parts: readonly Buffer[]): Promise<void> {
    const { size } = await stat(draft);
    if (size !== totalLength(parts)) throw new Errno('ECONNRESET', 'the share kept only part of a file');
    const folder = await this.#makeFolder(dirname(key));
    await rename(draft, `${folder}/${key.slice(key.lastIndexOf('/') + 1)}`);
    ownDrafts.delete(draft.slice(draft.lastIndexOf('/') + 1));
    const syncs: Promise<void>[] = [];
    for (let above = folder; above.length >= this.root.length; above = dirname(above)) syncs.push(syncFolder(above));
    await allSettled(syncs);
  }

  async #clearDrafts(incoming: string, stem: string, own: string): Promise<void> {
    for (const name of await readdir(incoming)) {
      const rival = name.toLowerCase().startsWith(stem) && name.toLowerCase() !== own;
      if (!rival && (ownDrafts.has(name.toLowerCase()) || !/\.[\da-f]{12}$/i.test(name))) continue;
      await orAbsent(unlink(`${incoming}/${name}`)).catch((error: unknown) => {
        if (rival) throw error;
      });
    }
  }

  async #makeFolder(folder: string): Promise<string> {
    const found = folder === '.' ? this.root : await this.#find(folder);
    if (found !== undefined) return found;
    const path = `${await this.#makeFolder(dirname(folder))}/${folder.slice(folder.lastIndexOf('/') + 1)}`;
    await mkdir(path, 0o700).catch((error: unknown) => {
      if (codeOf(error) !== 'EEXIST') throw error;
    });
    return path;
  }

  /** A copy may have come by way of a disk that changed the case of its names. */
  async #find(key: string): Promise<string | undefined> {
    const exact = `${this.root}/${key.replace(/\/$/, '')}`;
    if (await orAbsent(stat(exact))) return exact;
    let path = this.root;
    for (const part of key.split('/').filter(Boolean)) {
      const spellings = [...new Set([part, part.toLowerCase(), part.toUpperCase()])].map((name) => `${path}/${name}`);
      const stats = await Promise.all(spellings.map((some) => orAbsent(stat(some))));
      const found = spellings.find((_, index) => stats[index]);
      if (found === undefined) return undefined;
      path = found;
    }
    return path;
  }
}
