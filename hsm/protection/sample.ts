// Checks that a rebuilt store would find all its data, and reads some of it.
import { randomInt } from 'node:crypto';
import { isFault } from '../../devices/library-errors.js';
import { byAddress } from '../../devices/library.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline } from '../archive/cartridges.js';
import type { ReadSegment } from '../archive/recall/segment-reader.js';
import type { Basis } from '../basis.js';
import { wholeSum } from '../checksum.js';
import { isAdopted } from '../pools/sources.js';
import type { Watching } from '../watching.js';

const ADOPTED = 'lies only in the archive that it was adopted from. `varve sync` copies it in.';
const SLICES_PER_BREATH = 512;
const SEGMENTS_PER_PAGE = 128;
/** The sample is drawn from this many segments, themselves drawn from all. */
const MOST_CANDIDATES = 20_000;

/** Told of slices that a rebuilt store could not read, and why, in words that follow their name. */
export type SampleReport = (slices: readonly number[], fault: string) => void;

export class Sample {
  /** Cartridges that hold the only copies of some data, and could not be read for being out of the library. */
  readonly exported = new Set<string>();
  /** Cartridges on which sampled data is there, but was not read, as only a restore would make it readable. */
  readonly cold = new Set<string>();
  readonly #candidates: { id: number; bytes: number }[] = [];
  #offered = 0;

  constructor(
    private readonly store: Basis,
    private readonly copy: Basis,
    private readonly report: SampleReport,
    private readonly watching: Watching,
  ) {}

  /** Looks for a copy of every segment, history included. It loads no cartridge. */
  async locate(): Promise<void> {
    const { catalog, clock } = this.copy.options;
    const sql = 'SELECT id, live FROM segments WHERE id > ? AND NOT metadata ORDER BY id LIMIT ?';
    for (let after: number | undefined = 0; after !== undefined;) {
      const page: [number, number][] = catalog.tuples(sql, after, SEGMENTS_PER_PAGE);
      after = page.at(-1)?.[0];
      for (const [id, bytes] of page) {
        const copies = this.#usable(id);
        if (copies.some((some) => this.#isAtHand(some))) this.#offer(id, bytes);
        else if (isAdopted(copies.map(({ label }) => label))) this.report(this.copy.slices.inSegment(id), ADOPTED);
        else if (copies.length > 0) for (const { label } of copies) this.exported.add(label);
        else this.report(this.copy.slices.inSegment(id), `has no good copy${this.#whereItWas(id)}.`);
      }
      await clock.breathe();
      this.watching.signal?.throwIfAborted();
    }
  }

  /** Reads whole segments, chosen at random, until they come to `wantedBytes`. Returns how much of them was right. */
  async read(wantedBytes: number, setTotal?: (bytes: number) => void): Promise<number> {
    const chosen: { id: number; label: string; position: number }[] = [];
    // Cold data has a sample of its own, as it would otherwise crowd out what can be read.
    const totals = { warm: 0, cold: this.store.reader.restores.likely ? 0 : wantedBytes };
    for (const [index, { id, bytes }] of this.#candidates.entries()) {
      if (Math.min(totals.warm, totals.cold) >= wantedBytes) break;
      if (index % SEGMENTS_PER_PAGE === SEGMENTS_PER_PAGE - 1) await this.copy.options.clock.breathe();
      const { label = '', position = 0 } = this.copy.cartridges.readingOrder(id)[0] ?? {};
      const kind = this.copy.cartridges.find(label)?.device.library.traits.readsByRequest ? 'cold' : 'warm';
      if (totals[kind] >= wantedBytes) continue;
      chosen.push({ id, label, position });
      totals[kind] += bytes;
    }
    setTotal?.(totals.warm);
    chosen.sort(byAddress);
    let readBytes = 0;
    for (const { id } of chosen) readBytes += await this.#segment(id);
    return readBytes;
  }

  async #segment(segment: number): Promise<number> {
    const { slices, reader, cartridges } = this.copy;
    const { signal, onProgress } = this.watching;
    const owed = new Set(slices.inSegment(segment));
    let readBytes = 0;
    const take = async (read: ReadSegment): Promise<void> => {
      for (const [index, { id, sums, bytes }] of read.slices.entries()) {
        if (index % SLICES_PER_BREATH === SLICES_PER_BREATH - 1) await this.copy.options.clock.breathe();
        if (slices.get(id)?.crc === wholeSum(sums) && owed.delete(id)) readBytes += bytes.length;
      }
    };
    const causes: string[] = [];
    const cold: string[] = [];
    for (const copy of cartridges.readingOrder(segment).filter((some) => this.#isAtHand(some))) {
      const cause = owed.size > 0 ? await reader.tryCopy(copy, take, signal, false) : undefined;
      if (isFault(cause, 'cold')) cold.push(copy.label);
      if (!cause || isFault(cause, 'cold')) continue;
      causes.push(cause.message);
      // The store judges the copy for itself, and so comes to replace it.
      await this.store.reader.readCopy(copy, () => undefined, signal);
    }
    if (owed.size > 0) for (const label of cold) this.cold.add(label);
    if (owed.size > 0 && cold.length === 0) this.report([...owed], ['cannot be read.', ...causes].join(' '));
    onProgress?.(readBytes);
    return readBytes;
  }

  /** The copies that the archive lists, less those that the store has since found to be bad or gone. */
  #usable(segment: number): Copy[] {
    const { map, cartridges } = this.store;
    const isIn = (copies: readonly Copy[], { label, position }: Copy): boolean =>
      copies.some((other) => other.label === label && other.position === position);
    return this.copy.cartridges
      .goodCopies(segment)
      .filter((copy) => !isIn(map.copies(segment), copy) || isIn(cartridges.goodCopies(segment), copy));
  }

  #isAtHand({ label }: Copy): boolean {
    const cartridge = this.copy.cartridges.find(label);
    return cartridge !== undefined && isOnline(cartridge);
  }

  #whereItWas(segment: number): string {
    const labels = this.copy.map.copies(segment).map(({ label }) => label);
    return labels.length > 0 ? ` here: it was written to ${labels.join(', ')}` : '';
  }

  /** Keeps an even draw of all that are offered, in random order. */
  #offer(id: number, bytes: number): void {
    const at = randomInt(++this.#offered);
    if (at >= MOST_CANDIDATES) return;
    const displaced = this.#candidates[at];
    this.#candidates[at] = { id, bytes };
    if (displaced && this.#candidates.length < MOST_CANDIDATES) this.#candidates.push(displaced);
  }
}
