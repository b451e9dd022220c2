// Enters another store's slices and segments in the catalog, and describes this store's for one that adopts it.
import { z } from 'zod';
import { Corruption, Failure } from '../../base/errors.js';
import { isOnline } from '../archive/cartridges.js';
import { LARGEST_SEGMENT_BYTES, LARGEST_SLICE_BYTES } from '../archive/format/segment.js';
import { isAhead } from '../archive/metadata/replica.js';
import { shortfallOf, type Shortfall } from '../archive/metadata/shortfall.js';
import type { Source } from '../archive/metadata/source.js';
import { whole } from '../log/record.js';
import type { HsmOp } from '../ops.js';
import type { Parts } from '../parts.js';
import { originOp, type Origin } from '../pools/sources.js';
import { adoptedLabel, sourceOf } from '../pools/stand-ins.js';

const MOST_COPIES = 16;
/** A map keeps a slice's id in 48 bits, and half of those stay for the store's own. */
const IDS_FOR_ADOPTION = 2 ** 47;

export const lastSliceShape = whole.max(2 ** 40);
export const lastSegmentShape = whole.max(2 ** 32);

/** With the ids that the other store gave. */
export const foreignSliceShape = z.object({
  id: lastSliceShape.positive(),
  length: whole.positive().max(LARGEST_SLICE_BYTES),
  crc: whole.max(0xffff_ffff),
  segment: lastSegmentShape.positive(),
});

/** A label may become part of a path or a key, so it can name nothing outside its library. */
const copyShape = z.object({ label: z.string().regex(/^\w[\w.-]{0,127}$/), position: whole });

export const foreignSegmentShape = z.object({
  id: lastSegmentShape.positive(),
  length: whole.max(LARGEST_SEGMENT_BYTES),
  next: whole,
  copies: z.array(copyShape).min(1).max(MOST_COPIES),
});

export type ForeignSlice = z.infer<typeof foreignSliceShape>;
export type ForeignSegment = z.infer<typeof foreignSegmentShape>;

/** The highest ids that are used in what is adopted. */
export interface ForeignIds {
  readonly store: string;
  readonly lastSlice: number;
  readonly lastSegment: number;
}

/** The ids that have been set aside for one adoption. */
export interface Allotment extends Origin, Omit<ForeignIds, 'store'> {
  readonly pool: string;
}

export class Adoption {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** The caller commits the ops before anything else can take an id. */
  allot(pool: string, { store, lastSlice, lastSegment }: ForeignIds): { allotment: Allotment; ops: HsmOp[] } {
    const [sliceBase, segmentBase] = [this.#parts.slices.nextId, this.#parts.map.nextId];
    const [nextSlice, nextSegment] = [sliceBase + lastSlice + 1, segmentBase + lastSegment + 1];
    if (Math.max(nextSlice, nextSegment) > IDS_FOR_ADOPTION) {
      throw new Failure('This store has no ids left for an archive of that size. Adopt it into another store.');
    }
    const origin = { store, sliceBase, segmentBase };
    return {
      allotment: { ...origin, pool, lastSlice, lastSegment },
      ops: [['allot', nextSlice, nextSegment], originOp(pool, origin)],
    };
  }

  /** The ops that enter those of the slices that are new. The caller commits them at once, with the maps that use them. */
  enter(allotment: Allotment, wanted: readonly ForeignSlice[], segments: readonly ForeignSegment[]): HsmOp[] {
    const { slices, map, options } = this.#parts;
    const { pool, sliceBase, segmentBase, lastSlice, lastSegment } = allotment;
    const fresh = new Map<number, ForeignSlice>();
    const members = new Map<number, number[]>();
    const ops: HsmOp[] = [];
    for (const slice of wanted) {
      if (slice.id > lastSlice || slice.segment > lastSegment) throw new Corruption('An id is out of its range.');
      const id = sliceBase + slice.id;
      const known = fresh.get(id) ?? slices.get(id);
      if (known && (known.length !== slice.length || known.crc !== slice.crc)) {
        throw new Corruption(`Slice ${slice.id} is described in two ways.`);
      }
      if (known) continue;
      fresh.set(id, slice);
      ops.push(['slice', id, slice.length, slice.crc]);
      if (!members.get(slice.segment)?.push(id)) members.set(slice.segment, [id]);
    }
    for (const [theirs, ids] of members) {
      const segment = segments.find(({ id }) => id === theirs);
      if (!segment) throw new Corruption(`Segment ${theirs} is not described.`);
      // One that was entered before is gone again if its slices have been copied in meanwhile.
      const id = segmentBase + theirs;
      const known = map.segment(id);
      const next = segment.next > 0 && segment.next <= lastSegment ? segmentBase + segment.next : 0;
      ops.push(['segment', id, 0, (known ?? segment).length, options.target, next, ids]);
      for (const { label, position } of known ? [] : segment.copies) {
        ops.push(['copy', id, adoptedLabel(pool, label), position, 1]);
      }
    }
    return ops;
  }

  /** Whether any copy is said to lie in the adopted archive of this name. */
  countsOn(pool: string): boolean {
    return this.#parts.map.labels().some((label) => sourceOf(label) === pool);
  }

  /** For a catalog that was filled from the source. Undefined if that archive has no good copy of the segment. */
  describe(id: number): { segment: ForeignSegment; atHand: boolean } | undefined {
    const { map, cartridges } = this.#parts;
    const isAtHand = ({ label }: { label: string }): boolean => {
      const cartridge = cartridges.find(label);
      return cartridge !== undefined && isOnline(cartridge);
    };
    const copies = map
      .copies(id)
      .flatMap((copy) => (copy.good === 1 && copyShape.safeParse(copy).data) || [])
      .sort((a, b) => Number(isAtHand(b)) - Number(isAtHand(a)))
      .slice(0, MOST_COPIES);
    const row = map.segment(id);
    const segment = row && !row.metadata ? foreignSegmentShape.safeParse({ ...row, copies }).data : undefined;
    return segment && { segment, atHand: copies.some(isAtHand) };
  }

  /** For a catalog that was filled from the source: whether that may hold later metadata than could be read. */
  shortfall({ survey }: Source): Shortfall {
    const { identity, shipped } = this.#parts;
    const stuck = survey.scan.batches(identity.store).some((batch) => isAhead(batch, shipped));
    return shortfallOf(this.#parts, survey, stuck);
  }
}
