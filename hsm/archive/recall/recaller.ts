// Recalls on demand.
import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import { firstOf } from '../../../base/assert.js';
import type { Clock } from '../../../base/clock.js';
import { asError, Errno, messageOf } from '../../../base/errors.js';
import { deferred, type Deferred } from '../../../base/waiting.js';
import type { Bringer } from '../../cache/claims.js';
import type { Disk, SliceBytes } from '../../cache/disk.js';
import { footprint } from '../../cache/files.js';
import type { Space } from '../../cache/space.js';
import type { Journal } from '../../log/journal.js';
import type { Slice, SliceMap } from '../../slice-map.js';
import type { ArchiveMap } from '../archive-map.js';
import type { Cartridges } from '../cartridges.js';
import { AbortWatch } from '../drives/abort-watch.js';
import { Demand, type Asker } from '../drives/demand.js';
import type { SegmentReader } from './segment-reader.js';

/** Recalled slices for which the cache has no room stay in memory, so that reading works however full it is. */
const OVERFLOW_SEGMENTS = 4;
const READ_AHEAD = { high: 2, none: 4 };
const BYTES_PER_BREATH = 2 ** 20;

export interface RecallerOptions {
  readonly segmentBytes: number;
  readonly clock: Clock;
  readonly log: Logger;
}

/** A program's read, which may be kept from the archive. */
export interface Reading extends Asker {
  /** Asked only if the bytes are not at hand. */
  mayRecall(): boolean;
  mayReadAhead(): boolean;
}

/** A segment on its way. */
interface Fetch {
  /** The slices that readers are waiting for. */
  readonly waiting: Map<number, Deferred<Buffer | undefined>>;
  readonly abort: AbortController;
  readonly demand: Demand;
  /** Those who asked for it and have not given up. */
  readers: number;
}

/** Brings slices back from the archive for reads that need them, and ahead of reads that soon will. */
export class Recaller {
  readonly #fetches = new Map<number, Fetch>();
  readonly #aborts = new AbortWatch();
  readonly #overflow: LRUCache<number, Buffer>;
  /** For each recalled segment, how many more of its bytes must be read before the next ones are fetched. */
  readonly #untilReadAhead = new LRUCache<number, number>({ max: 1024 });

  constructor(
    private readonly journal: Journal,
    private readonly slices: SliceMap,
    private readonly map: ArchiveMap,
    private readonly cartridges: Cartridges,
    private readonly reader: SegmentReader,
    private readonly disk: Disk,
    private readonly space: Space,
    private readonly options: RecallerOptions,
  ) {
    const maxSize = OVERFLOW_SEGMENTS * options.segmentBytes;
    this.#overflow = new LRUCache({ maxSize, sizeCalculation: (bytes) => bytes.length + 256 });
  }

  /**
   * The slice's bytes, or undefined if it has moved or been forgotten and the caller must look again. When all who wait
   * for a segment have aborted, it leaves the library's queue.
   */
  fetch(slice: Slice, signal?: () => AbortSignal, asker?: Asker): Buffer | Promise<Buffer | undefined> {
    const held = this.#overflow.get(slice.id);
    if (held) return held;
    if (slice.segment === undefined) {
      const cause = slice.disk ? 'Its copy in the cache is damaged, and it' : 'It';
      return Promise.reject(new Errno('EIO', `${cause} never reached the archive.`));
    }
    const fetch = this.#fetches.get(slice.segment) ?? this.#start(slice.segment, slice.id, asker);
    if (asker) fetch.demand.join(asker);
    const arrival = fetch.waiting.get(slice.id) ?? deferred();
    fetch.waiting.set(slice.id, arrival);
    fetch.readers++;
    return signal ? this.#untilAborted(arrival.promise, slice.segment, fetch, signal(), asker) : arrival.promise;
  }

  /** Whether a slice is in memory, for want of room in the cache. */
  holds(id: number): boolean {
    return this.#overflow.has(id);
  }

  /** Once half of a recalled segment has been read, those in which its file or directory continues are fetched. */
  noteRead({ segment }: Slice, bytes: number, reading?: Reading): void {
    const left = segment === undefined ? undefined : this.#untilReadAhead.get(segment);
    if (segment === undefined || left === undefined) return;
    if (left > bytes) return void this.#untilReadAhead.set(segment, left - bytes);
    if (reading && !reading.mayReadAhead()) return;
    this.#untilReadAhead.delete(segment);
    const [copy] = this.cartridges.readingOrder(segment);
    const seekCost = copy && this.cartridges.find(copy.label)?.device.library.traits.seekCost;
    const room = Math.floor(this.space.limitBytes / 4 / this.options.segmentBytes);
    let next = this.map.segment(segment)?.next;
    for (let depth = Math.min(room, READ_AHEAD[seekCost ?? 'high']); next && depth > 0; depth--) {
      const absent = this.slices.inSegment(next).filter((id) => !this.#isAtHand(id));
      if (absent.length > 0 && !this.#fetches.has(next) && !this.#isCold(next))
        this.#start(next, firstOf(absent), reading);
      next = this.map.segment(next)?.next;
    }
  }

  /** Writes recalled slices to the cache. False if there is no room. */
  async keep(recalled: readonly SliceBytes[], by?: Bringer): Promise<boolean> {
    const isAbsent = ({ id }: SliceBytes): boolean => {
      const disk = this.slices.get(id)?.disk;
      return !disk || disk.damaged === 1;
    };
    const sizeBytes = recalled.filter(isAbsent).reduce((sum, { bytes }) => sum + footprint(bytes.length), 0);
    if (sizeBytes > 0 && !(await this.space.tryFor(sizeBytes))) return false;
    let sinceBreath = 0;
    for (const slice of recalled) {
      if (isAbsent(slice)) this.disk.put(slice, by);
      this.#overflow.delete(slice.id);
      sinceBreath += slice.bytes.length + 8192;
      if (sinceBreath < BYTES_PER_BREATH) continue;
      sinceBreath = 0;
      await this.options.clock.breathe();
    }
    return true;
  }

  /** Frees the memory of slices that were kept, unless the log still needs it because the disk is full. */
  letGo(release: () => void): void {
    if (this.journal.failed) return;
    this.journal.flush();
    if (this.journal.writer.pendingBytes === 0) release();
  }

  dropOverflow(): void {
    this.#overflow.clear();
  }

  /** A guess is not worth a restore. */
  #isCold(segment: number): boolean {
    const [copy] = this.reader.restores.likely ? this.cartridges.readingOrder(segment) : [];
    return !!copy && (this.cartridges.find(copy.label)?.device.library.traits.readsByRequest ?? true);
  }

  #isAtHand(id: number): boolean {
    return this.#overflow.has(id) || this.slices.get(id)?.disk !== undefined;
  }

  #untilAborted<T>(arrival: Promise<T>, segment: number, fetch: Fetch, signal: AbortSignal, asker?: Asker): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        reject(asError(signal.reason));
        if (asker) fetch.demand.askers.delete(asker);
        if (--fetch.readers > 0) return;
        this.#forget(segment, fetch);
        fetch.abort.abort(signal.reason);
      };
      if (signal.aborted) return giveUp();
      const unwatch = this.#aborts.watch(signal, giveUp);
      arrival.finally(unwatch).then(resolve, reject);
    });
  }

  #forget(segment: number, fetch: Fetch): void {
    if (this.#fetches.get(segment) === fetch) this.#fetches.delete(segment);
  }

  #start(segment: number, firstSlice: number, asker: Asker | undefined): Fetch {
    const waiting: Fetch['waiting'] = new Map([[firstSlice, deferred()]]);
    const fetch: Fetch = { waiting, abort: new AbortController(), demand: new Demand(segment, asker), readers: 0 };
    this.#fetches.set(segment, fetch);
    this.#untilReadAhead.set(segment, (this.map.segment(segment)?.live ?? 0) / 2);
    const consume = async (recalled: SliceBytes[], release: () => void): Promise<void> => {
      // A slice keeps its whole block in memory, which the bound counts only if most of that block is live.
      const sparse = recalled.reduce((sum, { bytes }) => sum + bytes.length, 0) < this.options.segmentBytes / 2;
      for (const { id, bytes } of recalled) {
        this.#overflow.set(id, sparse ? Buffer.from(bytes) : bytes);
        waiting.get(id)?.resolve(bytes);
        waiting.delete(id);
      }
      try {
        if (!(await this.keep(recalled, asker && { uid: asker.uid, incidental: true }))) return;
        // The readers that were answered copy their bytes within this turn.
        await this.options.clock.breathe();
        this.letGo(release);
      } catch (error) {
        this.options.log.warn({ cause: messageOf(error) }, 'cannot keep recalled data in the cache');
      }
    };
    const finish = (settle: (arrival: Deferred<Buffer | undefined>) => void): void => {
      this.#forget(segment, fetch);
      waiting.forEach(settle);
    };
    this.reader
      .readSlices(segment, () => waiting.keys(), consume, fetch.abort.signal, fetch.demand)
      .then(
        () => finish((arrival) => arrival.resolve(undefined)),
        (error: unknown) => finish((arrival) => arrival.reject(error)),
      );
    return fetch;
  }
}
