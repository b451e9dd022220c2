// The paths of a command that takes many.
import { createReadStream, existsSync } from 'node:fs';
import type { Command } from 'commander';
import { locator, type Located } from '../daemon/control/locate.js';
import { REQUEST_LIMIT_BYTES } from '../daemon/control/protocol.js';
import { toUtf8 } from '../daemon/text-file.js';
import { codeOf, Failure, messageOf, UsageError } from '../base/errors.js';
import { toBuffer, toText, type Bytes } from '../base/text/names.js';
import { formatSize } from '../base/text/units.js';
import { fail } from './output.js';

export interface PathOptions {
  readonly from?: string;
  readonly null?: boolean;
}

/** The paths that lie in one mount: `typed[i]` is how the user wrote `paths[i]`. */
export interface PathGroup extends Omit<Located, 'path'> {
  readonly paths: Bytes[];
  readonly typed: string[];
}

export function takingPaths(command: Command): Command {
  return command
    .option('--from <file>', 'read more paths from a file, one on each line (- for standard input)')
    .option('-0, --null', 'the paths in that file end in NUL');
}

async function readList(file: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  try {
    for await (const chunk of (file === '-' ? process.stdin : createReadStream(file)) as AsyncIterable<Buffer>) {
      sizeBytes += chunk.length;
      if (sizeBytes > REQUEST_LIMIT_BYTES)
        throw new Error(`it is larger than the limit of ${formatSize(REQUEST_LIMIT_BYTES)}`);
      chunks.push(chunk);
    }
  } catch (error) {
    throw new UsageError(
      `Cannot read ${file}: ${codeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error)}.`,
    );
  }
  return Buffer.concat(chunks);
}

/** Blanks that an editor left at the end of a line are dropped, unless there is a file with that very name. */
function withoutStrayBlanks(line: Bytes): Bytes {
  let end = line.length;
  while (line[end - 1] === ' ' || line[end - 1] === '\t') end--;
  return end === line.length || existsSync(toBuffer(line)) ? line : line.slice(0, end);
}

/** Names are bytes, so a list need not be valid UTF-8. */
export function splitList(bytes: Buffer, name: string, nul: boolean): string[] {
  if (nul) return bytes.toString('latin1').split('\0').filter(Boolean).map(toText);
  const text = toUtf8(bytes, name).toString('latin1');
  if (text.includes('\0')) throw new UsageError(`${name} holds NUL bytes. If they end its paths, add -0.`);
  return text
    .split(/[\r\n]+/)
    .filter((line) => /[^ \t]/.test(line))
    .map(withoutStrayBlanks)
    .map(toText);
}

/** A path that is in no mount is reported, and the others go on. */
export async function groupPaths(named: readonly string[], options: PathOptions): Promise<PathGroup[]> {
  const from = options.from ?? (options.null && named.length === 0 ? '-' : undefined);
  if (named.length === 0 && from === undefined) throw new UsageError('Name at least one path, or use --from.');
  const listed =
    from === undefined ? [] : splitList(await readList(from), from === '-' ? 'The input' : from, options.null === true);
  const locate = locator();
  const groups = new Map<string, PathGroup>();
  for (const text of [...named, ...listed]) {
    try {
      const { path, ...mount } = locate(text);
      const group = groups.get(mount.store) ?? { ...mount, paths: [], typed: [] };
      group.paths.push(path);
      group.typed.push(text);
      groups.set(mount.store, group);
    } catch (error) {
      if (!(error instanceof Failure) || error instanceof UsageError) throw error;
      fail(error.message);
    }
  }
  return [...groups.values()];
}

/** A path at or below one that the user named, spelled as they began it. */
export function asTyped(typed: string, named: Bytes, path: Bytes): string {
  const below = toText(path.slice(named.length).replace(/^\//, ''));
  return below === '' ? typed : `${typed.replace(/\/$/, '')}/${below}`;
}
