// Carries out what a policy has decided. Every step is safe to repeat and to cut short.
import { footprint, type Target, type Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { isOnDisk, Mover, type Load, type PlacedLoad } from '../tiering/mover.js';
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

/** The files that a rule chose, as far as they still have the version that it saw. */
class Chosen {
  readonly changed = new Set<number>();
  readonly failures = new Map<number, string>();
  readonly #mover: Mover;
  #sinceBreath = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly request: MoveRequest,
    private readonly watching: Watching,
  ) {
    this.#mover = new Mover(fs, watching);
  }

  async archive(): Promise<void> {
    const { data } = this.fs.hsm;
    await this.#mover.archive(this.#smallFirst(), this.request.target);
    for await (const { ino, slices } of this.#loads()) {
      const unsaved = slices.flatMap((id) => data.get(id) ?? []).find((slice) => !data.isBackedUp(slice));
      if (unsaved)
        this.failures.set(
          ino,
          unsaved.disk ? 'Some of it cannot be read from the cache.' : 'Some of it has no good copy.',
        );
    }
  }

  async release(): Promise<void> {
    const stayed = await this.#mover.release(() => this.#cold());
    for await (const { ino, slices } of this.#loads(stayed.size > 0 ? undefined : [])) {
      if (this.failures.has(ino) || !slices.some((id) => stayed.has(id))) continue;
      this.failures.set(ino, 'Some of it stays on disk: it is shared with a pinned file, or has no good copy.');
    }
    await this.fs.hsm.cache.compact(this.watching.signal, this.request.goalBytes);
  }

  async recall(): Promise<void> {
    const { data } = this.fs.hsm;
    const order: number[] = [];
    for await (const { slices } of this.#loads()) for (const id of slices) order.push(id);
    const failures = await this.#mover.recall(order);
    for await (const { ino, slices } of this.#loads()) {
      const absent = slices.find((id) => failures.has(id) || !isOnDisk(data.get(id)));
      if (absent !== undefined) this.failures.set(ino, failures.get(absent)?.message ?? 'Some of it is not on disk.');
    }
  }

  async pin(): Promise<void> {
    const inos: number[] = [];
    let roomBytes = this.fs.hsm.cache.recallRoomBytes - pinnedBytes(this.fs);
    for await (const { ino, sizeBytes } of this.#loads()) {
      if (this.failures.has(ino) || isPinned(this.fs, ino)) continue;
      if (footprint(sizeBytes) > roomBytes) {
        this.failures.set(ino, 'Pinned files would fill the cache.');
      } else {
        roomBytes -= footprint(sizeBytes);
        inos.push(ino);
      }
    }
    setPinned(this.fs, inos, true);
  }

  /** So that the large files of a group do not part its small ones. */
  async *#smallFirst(): AsyncGenerator<PlacedLoad> {
    for (const [neighbourhood, group] of this.request.groups.entries()) {
      const large: PlacedLoad[] = [];
      for await (const load of this.#loads(group, neighbourhood)) {
        if (this.#mover.isLarge(load)) large.push(load);
        else yield load;
      }
      yield* large;
    }
  }

  async *#cold(): AsyncGenerator<Load> {
    const { fs, request } = this;
    for await (const { ino, slices } of this.#loads()) {
      const cold = slices.filter((id) => fs.hsm.data.get(id)?.disk && mayLeave(fs, id, request));
      if (cold.length > 0) yield { ino, slices: cold };
    }
  }

  async *#loads(
    files: readonly FileVersion[] = this.request.groups.flat(),
    neighbourhood = 0,
  ): AsyncGenerator<PlacedLoad> {
    const { present, writes, options } = this.fs;
    for (const [ino, version] of files) {
      writes.settle();
      const inode = present.view.inode(ino);
      const slices = inode?.bornUs === version && [...extentsOf(present.view, inode)].map(({ slice }) => slice);
      if (slices) yield { ino, slices: [...new Set(slices)], sizeBytes: inode.dataBytes, neighbourhood };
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
  const work = new Chosen(fs, request, watching);
  if ((action === 'archive' || action === 'migrate') && !fs.options.replica) await work.archive();
  if (action === 'release' || action === 'migrate') await work.release();
  if (action === 'recall' || action === 'pin') await work.recall();
  if (action === 'pin') await work.pin();
  const failures = [...work.failures].map(([ino, cause]) => ({ ino, cause }));
  return { changed: [...work.changed], failures, usedBytes: fs.hsm.cache.usedBytes };
}
