// Carries out what a policy has decided. Every step is safe to repeat and to cut short.
import { footprint, type Target, type Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { isPinned, pinnedBytes, setPinned } from '../tiering/pins.js';
import { extentsOf } from '../view.js';
import type { FileAction } from './claims.js';

export type FileVersion = readonly [ino: number, version: number];

export interface Freeing {
  readonly target?: Target | undefined;
  /** Ranges read this lately stay on disk. */
  readonly keepHotMs?: number | undefined;
  /** Cleaning stops when the cache is down to this. */
  readonly goalBytes?: number | undefined;
}

export interface MoveRequest extends Freeing {
  /** For `varve queue`: the rule's name, and the bytes that it expects to move. */
  readonly rule: string;
  readonly bytes: number;
  readonly action: Exclude<FileAction, 'keep'>;
  /** In the order of writing. Each group is kept together, and read ahead as one. */
  readonly groups: readonly (readonly FileVersion[])[];
}

export interface MoveOutcome {
  /** The inodes left alone, because they were changed or deleted after they were chosen. */
  readonly changed: number[];
  readonly failures: { readonly ino: number; readonly cause: string }[];
  readonly usedBytes: number;
}

export const SLICES_PER_STEP = 512;

class Move {
  readonly changed = new Set<number>();
  readonly failures = new Map<number, string>();
  #sinceBreath = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly request: MoveRequest,
    private readonly watching: Watching,
  ) {}

  async archive(): Promise<void> {
    const { hsm } = this.fs;
    const { segmentBytes } = this.fs.options;
    const groups: number[][] = [];
    for (const files of this.request.groups) {
      const small: number[][] = [];
      const large: number[][] = [];
      // Reading one large file says little about its neighbours, so it must not have them read ahead.
      await this.#each(files, (_, slices, bytes) => (bytes > segmentBytes ? large : small).push(slices));
      groups.push(small.flat(), ...large);
    }
    await hsm.archive.groups(groups, { ...this.watching, target: this.request.target });
    await this.#each(this.request.groups.flat(), (ino, slices) => {
      const unsaved = slices.flatMap((id) => hsm.data.get(id) ?? []).find((slice) => !hsm.data.isBackedUp(slice));
      if (!unsaved) return;
      this.failures.set(
        ino,
        unsaved.disk ? 'Some of it cannot be read from the cache.' : 'Some of it has no good copy.',
      );
    });
  }

  async release(): Promise<void> {
    const { hsm, openFiles } = this.fs;
    const proof = await hsm.gate.proveThoroughly(this.watching.signal);
    await this.#each(this.request.groups.flat(), (ino, slices) => {
      const cold = slices.filter((id) => mayLeave(this.fs, id, this.request));
      if (hsm.cache.release(cold, proof) > 0) openFiles.released.set(ino, true);
      if (!this.failures.has(ino) && cold.some((id) => hsm.data.get(id)?.disk)) {
        this.failures.set(ino, 'Some of it stays on disk: it is shared with a pinned file, or has no good copy.');
      }
    });
    await hsm.cache.compact(this.watching.signal, this.request.goalBytes);
  }

  async recall(): Promise<void> {
    const { hsm } = this.fs;
    const wanted = new Set<number>();
    await this.#each(this.request.groups.flat(), (_, slices) => slices.forEach((id) => wanted.add(id)));
    const failures = await hsm.cache.recall(wanted, this.watching);
    await this.#each(this.request.groups.flat(), (ino, slices) => {
      const absent = slices.find((id) => failures.has(id) || hsm.data.get(id)?.disk?.damaged !== 0);
      if (absent !== undefined) this.failures.set(ino, failures.get(absent)?.message ?? 'Some of it is not on disk.');
    });
  }

  async pin(): Promise<void> {
    const inos: number[] = [];
    let roomBytes = this.fs.hsm.cache.recallRoomBytes - pinnedBytes(this.fs);
    await this.#each(this.request.groups.flat(), (ino, _, bytes) => {
      if (this.failures.has(ino) || isPinned(this.fs, ino)) return;
      if (footprint(bytes) > roomBytes) return void this.failures.set(ino, 'Pinned files would fill the cache.');
      roomBytes -= footprint(bytes);
      inos.push(ino);
    });
    setPinned(this.fs, inos, true);
  }

  /** Nothing comes between the look at a file's version and `visit`. */
  async #each(
    files: readonly FileVersion[],
    visit: (ino: number, slices: number[], bytes: number) => void,
  ): Promise<void> {
    const { present, writes, options } = this.fs;
    for (const [ino, version] of files) {
      writes.settle();
      const inode = present.view.inode(ino);
      const slices = inode?.bornUs === version && [...extentsOf(present.view, inode)].map(({ slice }) => slice);
      if (slices) visit(ino, [...new Set(slices)], inode.dataBytes);
      else this.changed.add(ino);
      if ((this.#sinceBreath += 1 + (slices || []).length) < SLICES_PER_STEP) continue;
      this.#sinceBreath = 0;
      await options.clock.breathe();
      this.watching.signal?.throwIfAborted();
    }
  }
}

export function mayLeave({ hsm, options }: FileSystem, slice: number, { keepHotMs }: Freeing): boolean {
  const hot = keepHotMs && (hsm.data.lastReadUs(slice) ?? 0) > options.clock.nowUs() - keepHotMs * 1000;
  return !hot && !hsm.cache.isHeld(slice);
}

/** Rejects if the move as a whole fails, as when no pool has room. */
export async function move(fs: FileSystem, request: MoveRequest, watching: Watching = {}): Promise<MoveOutcome> {
  const { action } = request;
  const work = new Move(fs, request, watching);
  if ((action === 'archive' || action === 'migrate') && !fs.options.replica) await work.archive();
  if (action === 'release' || action === 'migrate') await work.release();
  if (action === 'recall' || action === 'pin') await work.recall();
  if (action === 'pin') await work.pin();
  const failures = [...work.failures].map(([ino, cause]) => ({ ino, cause }));
  return { changed: [...work.changed], failures, usedBytes: fs.hsm.cache.usedBytes };
}
