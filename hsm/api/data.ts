// The bytes of slices, wherever they are.
import { firstOf } from '../../base/assert.js';
import type { Cancel } from '../../base/clock.js';
import { Errno, messageOf } from '../../base/errors.js';
import type { Copy } from '../archive/archive-map.js';
import type { Reading } from '../archive/recall/recaller.js';
import { DropBehind } from '../cache/drop-behind.js';
import { runningSums, wholeSum } from '../checksum.js';
import type { Op } from '../log/op.js';
import type { HsmOp } from '../ops.js';
import type { Parts } from '../parts.js';
import { isAdopted } from '../pools/sources.js';
import type { Slice } from '../slice-map.js';

const SLICES_PER_BREATH = 1024;

export class Data {
  /** No slice is longer. */
  readonly maxSliceBytes: number;
  readonly #parts: Parts;
  readonly #dropBehind: DropBehind;
  /** The files whose restores are under way. */
  readonly #restoring = new Set<string>();

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#dropBehind = new DropBehind(parts.files, parts.options.clock);
    this.maxSliceBytes = parts.maxSliceBytes;
  }

  /** Higher than the id of every slice so far. */
  get nextId(): number {
    return this.#parts.slices.nextId;
  }

  get(id: number): Slice | undefined {
    return this.#parts.slices.get(id);
  }

  /**
   * Stores each piece as a new slice, in one record with the ops that refer to them. Their ids follow `first`. Together
   * they are no longer than one slice may be.
   */
  write(pieces: readonly Buffer[], opsFor: (first: number) => readonly Op[], uid: number, timeUs: number): void {
    const { slices, journal, claims } = this.#parts;
    const first = slices.nextId;
    const made = pieces.map((piece, index) => ({ id: first + index, length: piece.length, sums: runningSums(piece) }));
    const bytes = pieces.length === 1 ? firstOf(pieces) : Buffer.concat(pieces);
    const places = (file: number, offset: number): HsmOp[] => {
      let end = offset;
      return made.map(({ id, length, sums }) => ['place', id, file, (end += length) - length, length, sums, 1]);
    };
    journal.commitData(bytes, places, false);
    claims.bring(journal.writer.position.file, { uid, incidental: false }, bytes.length);
    const ops: Op[] = made.map(({ id, length, sums }): HsmOp => ['slice', id, length, wholeSum(sums)]);
    journal.commit(ops.concat(opsFor(first)), uid, timeUs);
    this.#dropBehind.note(bytes.length, journal.writer.position.file, journal.writer.backlog);
  }

  /**
   * Fills `into` from byte `start` of a slice, at once if the cache has it. False means that the slice was forgotten
   * while the read waited. It throws EPERM if the archive is needed and `reading` may not recall.
   */
  read(
    id: number,
    start: number,
    into: Buffer,
    signal?: () => AbortSignal,
    reading?: Reading,
  ): boolean | Promise<boolean> {
    const { slices, disk, recaller } = this.#parts;
    const slice = slices.get(id);
    if (!slice) return false;
    if (!slice.disk && this.#readHead(slice, start, into)) return true;
    if (slice.disk) this.#noteRead(slice, start, into.length, reading);
    if (disk.read(slice, start, into)) return true;
    if (reading && slice.segment !== undefined && !recaller.holds(id) && !reading.mayRecall()) {
      throw new Errno('EPERM', 'It is released, and this read may not recall it.');
    }
    if (!slice.disk) this.#noteRead(slice, start, into.length, reading);
    const finish = (bytes: Buffer | undefined): boolean | Promise<boolean> =>
      bytes ? bytes.copy(into, 0, start, start + into.length) > 0 : this.read(id, start, into, signal, reading);
    const fetched = recaller.fetch(slice, signal, reading);
    recaller.noteRead(slice, into.length, reading);
    return fetched instanceof Promise ? fetched.then(finish) : finish(fetched);
  }

  /** How much of a slice, from its start, can be read without the archive. */
  bytesAtHand(id: number): number {
    const { slices, recaller } = this.#parts;
    const slice = slices.get(id);
    return slice && (slice.disk || recaller.holds(id)) ? slice.length : (slices.headOf(id)?.length ?? 0);
  }

  /**
   * For a read that waits for some slices of a file. If one turns out to be cold, all the file's slices are asked for,
   * so that its reader waits once. `name` is the same for all reads of that version of the file.
   */
  restoreWith(
    awaited: readonly number[],
    file: { readonly name: string; slices(): Iterable<number> },
    signal?: () => AbortSignal,
  ): Cancel {
    const { slices, reader, options } = this.#parts;
    const askForAll = async (): Promise<void> => {
      const segments = new Set<number>();
      const aborted = signal?.();
      let seen = 0;
      for (const id of file.slices()) {
        if (++seen % SLICES_PER_BREATH === 0) await options.clock.breathe();
        const slice = slices.get(id);
        if (slice?.segment !== undefined && slice.disk?.damaged !== 0) segments.add(slice.segment);
      }
      await reader.restores.ask(segments, aborted);
    };
    return reader.restores.watch(new Set(awaited.flatMap((id) => slices.get(id)?.segment ?? [])), () => {
      if (this.#restoring.has(file.name)) return;
      this.#restoring.add(file.name);
      void askForAll()
        .catch((error: unknown) => options.log.debug({ cause: messageOf(error) }, 'gave up restoring a whole file'))
        .finally(() => this.#restoring.delete(file.name));
    });
  }

  /** Hints that a part of a slice is about to be read from the disk. */
  prefetch(id: number, start: number, length: number): void {
    const slice = this.#parts.slices.get(id);
    if (slice) this.#parts.disk.prefetch(slice, start, length);
  }

  /** Gives a slice a disk copy, from bytes that another copy of the store has read and checked. */
  supply(id: number, bytes: Buffer): void {
    this.#parts.disk.put({ id, bytes, sums: runningSums(bytes) });
  }

  /** For the op that drops the last reference to a slice. */
  forget(id: number): void {
    this.#parts.slices.forget(id);
  }

  /** Whether the archive could replace the disk copy. */
  isBackedUp(slice: Slice): boolean {
    return this.#parts.disk.isBackedUp(slice);
  }

  /** The copies of a segment that are not known to be bad or gone. */
  goodCopies(segment: number): Copy[] {
    return this.#parts.cartridges.goodCopies(segment);
  }

  /** Whether a segment lies only in the archive of another store, from which it was adopted. */
  isAdopted(segment: number): boolean {
    return isAdopted(this.goodCopies(segment).map(({ label }) => label));
  }

  /** A page of the slices from no later than `timeUs` that wait for the archive. */
  unarchivedBy(timeUs: number, afterId: number, limit: number): number[] {
    return this.#parts.slices.unarchivedBy(timeUs, afterId, limit);
  }

  lastReadUs(id: number): number | undefined {
    return this.#parts.heat.lastReadUs(id);
  }

  /** A look at a head is no use of the slice: it warms nothing, and starts no read-ahead. */
  #readHead(slice: Slice, start: number, into: Buffer): boolean {
    const { slices, disk, readWatchers } = this.#parts;
    const [head, end] = [slices.headOf(slice.id), start + into.length];
    if (!head || end > head.length || !disk.read(head, start, into)) return false;
    // A recall in order waits for its reader to get here.
    if (end === slice.length) for (const watcher of readWatchers) watcher(slice.id);
    return true;
  }

  #noteRead(slice: Slice, start: number, length: number, reading: Reading | undefined): void {
    const { heat, files, claims, recaller, readWatchers } = this.#parts;
    const again = heat.note(slice.id, start, length);
    if (slice.disk) files.touch(slice.disk.file, again);
    if (slice.disk && reading) claims.read(slice.disk.file, reading.uid);
    if (slice.disk && !again) recaller.noteRead(slice, length, reading);
    for (const watcher of readWatchers) watcher(slice.id);
  }
}
