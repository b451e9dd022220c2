// The cache: how full it is, room for writers, and moving slices out of it and back.
import {
  recall,
  recallAhead,
  recallRoomBytes,
  type RecallFailures,
  type Recalling,
} from '../archive/recall/bulk-recall.js';
import { RECENT_MS, type Proof } from '../gate/gate.js';
import type { Parts } from '../parts.js';

const SLICES_PER_STEP = 256;

export class Cache {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  get usedBytes(): number {
    return this.#parts.space.usedBytes;
  }

  /** The configured limit, or less if the disk under it is nearly full. */
  get limitBytes(): number {
    return this.#parts.space.limitBytes;
  }

  /** What would be left after cleaning. */
  get liveBytes(): number {
    return this.#parts.files.liveBytes;
  }

  /** What the heads of released files take. */
  get headBytes(): number {
    return this.#parts.heads.bytes;
  }

  get unarchivedBytes(): number {
    return this.#parts.files.unarchivedBytes;
  }

  /** How much of it one recall, or all pins together, may fill. */
  get recallRoomBytes(): number {
    return recallRoomBytes(this.#parts);
  }

  /** Why room could not be made, the last time that was tried. */
  get problem(): string | undefined {
    return this.#parts.space.problem;
  }

  /** Whether `bytes` may be written now. */
  admits(bytes: number): boolean {
    return this.#parts.space.admits(bytes);
  }

  /** Resolves when `admits(bytes)` has just held. Rejects with ENOSPC if no room can be made. */
  waitFor(bytes: number, signal?: AbortSignal): Promise<void> {
    return this.#parts.space.waitFor(bytes, signal);
  }

  /** Drops the disk copy of each slice that the proof covers and that is not pinned. Returns the bytes dropped. */
  release(ids: readonly number[], proof: Proof): number {
    return this.#parts.evictor.release(ids, proof);
  }

  /** As `release`, for present files: it makes room for their heads as it goes. */
  releaseFiles(ids: readonly number[], proof: Proof, signal?: AbortSignal): Promise<void> {
    return this.#parts.evictor.releaseFiles(ids, proof, signal);
  }

  /** Releases all that only the past refers to. */
  async releaseHistory(): Promise<void> {
    const { files, slices, gate, advisor, options } = this.#parts;
    for (const { id } of files.all()) {
      const inFile = slices.inFile(id);
      for (let at = 0; at < inFile.length; at += SLICES_PER_STEP) {
        const proof = await gate.prove(RECENT_MS);
        this.release(
          inFile.slice(at, at + SLICES_PER_STEP).filter((slice) => !advisor.isCurrent(slice)),
          proof,
        );
        await options.clock.breathe();
      }
    }
  }

  /** Forgets the recalled slices that are held in memory for want of room. */
  dropOverflow(): void {
    this.#parts.recaller.dropOverflow();
  }

  /** Gives the space of released and forgotten slices back to the disk, until the cache is down to `goalBytes`. */
  compact(signal?: AbortSignal, goalBytes?: number): Promise<void> {
    return this.#parts.evictor.compact(signal, goalBytes);
  }

  /** Whether some library is known to hold data that must be restored before it can be read. */
  get mayNeedRestores(): boolean {
    return this.#parts.reader.restores.likely;
  }

  /** Call it before an estimate: which copy is cold shows only once the libraries have answered. */
  async surveyCopies(segments: Iterable<number>, signal?: AbortSignal): Promise<void> {
    await this.#parts.reader.restores.survey('all', signal);
    await this.#parts.reader.restores.inspect(segments, signal);
  }

  /** Brings slices that fit in the cache together to disk. */
  recall(ids: ReadonlySet<number>, watching?: Recalling): Promise<RecallFailures> {
    return recall(this.#parts, ids, watching);
  }

  /** Stays ahead of a program that reads the slices in this order, and releases them behind it. */
  recallAhead(
    order: readonly number[],
    watching: Recalling & { readonly onPrimed: () => void },
  ): Promise<RecallFailures> {
    return recallAhead(this.#parts, order, watching);
  }

  /** Whether a running recall has brought the slice, and does not want to lose it. */
  isHeld(id: number): boolean {
    return this.#parts.evictor.isHeld(id);
  }
}
