// A file's bytes for a caller on the control socket, and what it would take to get them.
import { Failure } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import type { Bytes } from '../../base/text/names.js';
import type { Estimate, Reading } from '../../hsm/index.js';
import { WINDOW_BYTES, windowOf, within, type Extent } from '../extents.js';
import { isRegular, type Inode } from '../inode.js';
import { readFile } from '../posix/reading.js';
import { stateOf, type FileState } from '../tiering/state.js';
import { extentsOf, type View } from '../view.js';
import { mayRead, type Seen, type Sight } from './sight.js';

export interface Cost extends Estimate {
  /** Of the bytes that are wanted, those that only the archive has. */
  readonly archivedBytes: number;
  /** Some of them have no good copy there. */
  readonly lost: boolean;
}

const PROGRAM = 'varve web';
/** In base64, a larger one would be a string for which V8 maps fresh memory each time. */
const CHUNK_BYTES = 64 * 2 ** 10;
const WINDOWS_SAMPLED = 32;

function* sampleOf(view: View, inode: Inode): Generator<Extent> {
  const last = windowOf(inode.size - 1);
  for (let index = 0; index < WINDOWS_SAMPLED; index++) {
    const from = Math.floor((index * last) / (WINDOWS_SAMPLED - 1));
    yield* within(view.window(inode.ino, view.nextWindow(inode.ino, from) ?? from), 0, inode.size);
  }
}

/** A large file is judged by windows spread over it. Undefined for all but regular files that the caller can read. */
export function roughStateOf({ fs }: Sight, seen: Seen): Pick<FileState, 'state' | 'cartridges'> | undefined {
  const { inode, scene } = seen;
  if (!isRegular(inode) || !mayRead(seen)) return undefined;
  const isLarge = inode.dataBytes > WINDOWS_SAMPLED * WINDOW_BYTES;
  return stateOf(fs.locations, scene.view, inode, isLarge ? sampleOf(scene.view, inode) : undefined);
}

export function requireReadable(sight: Sight, path: Bytes, timeUs: number): Seen {
  const scene = sight.at(timeUs);
  const seen = sight.find(path, scene);
  if (!seen) throw sight.absent(path, scene);
  if (!isRegular(seen.inode)) throw new Failure('That is not a regular file, so it has no contents.');
  if (!mayRead(seen)) throw new Failure('You may not read this file.');
  return seen;
}

function uidOf({ access }: Sight): number {
  return access?.user.uid ?? ownUid();
}

function isRefused(sight: Sight): boolean {
  const rules = sight.fs.options.recallRules;
  return !!rules && (rules.refusedUsers.has(uidOf(sight)) || rules.refusedPrograms.has(PROGRAM));
}

/** Of reading the first `lengthBytes`. It loads no cartridge. */
export async function costOf(sight: Sight, { inode, scene }: Seen, lengthBytes: number): Promise<Cost> {
  const { data, archive } = sight.fs.hsm;
  const segments = new Set<number>();
  let [archivedBytes, lost] = [0, false];
  for (const { slice: id, skip, length } of extentsOf(scene.view, inode, 0, lengthBytes)) {
    await sight.pause();
    const slice = data.get(id);
    if (!slice?.disk?.damaged && data.bytesAtHand(id) >= skip + length) continue;
    archivedBytes += length;
    if (slice?.segment !== undefined) segments.add(slice.segment);
    lost ||= !slice || !data.isBackedUp(slice);
  }
  if (archivedBytes > 0 && isRefused(sight)) {
    throw new Failure('It is only in the archive, and [recalls] in varve.toml refuses you a recall. Ask the admin.');
  }
  return { archivedBytes, lost, ...archive.estimateReading(segments) };
}

/**
 * Each chunk lasts until the next is asked for. Without `recall` it fails rather than ask the archive, also for what is
 * released while it reads.
 */
export async function* bytesOf(
  sight: Sight,
  path: Bytes,
  { inode, scene }: Seen,
  { lengthBytes, recall }: { lengthBytes: number; recall: boolean },
): AsyncGenerator<Buffer> {
  const { hsm } = sight.fs;
  const uid = uidOf(sight);
  const end = Math.min(lengthBytes, inode.size);
  const mayRecall = (): boolean => recall && !isRefused(sight);
  const mayReadAhead = (): boolean => end === inode.size && mayRecall();
  const reading: Reading = { uid, pid: undefined, program: PROGRAM, fileIn: () => path, mayRecall, mayReadAhead };
  const buffer = Buffer.alloc(CHUNK_BYTES);
  for (let offset = 0; offset < end; offset += CHUNK_BYTES) {
    const chunk = buffer.subarray(0, Math.min(CHUNK_BYTES, end - offset));
    const length = await readFile(hsm, scene.view, inode.ino, offset, chunk, () => sight.signal, reading);
    if (length < chunk.length) throw new Failure('That version was purged while it was being read.');
    yield chunk;
    await sight.pause();
  }
}
