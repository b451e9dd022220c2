// Carries a catalog that came from the archive on to the present, with the store's own records and its cache.
import type { Basis } from '../basis.js';
import { isHead } from '../cache/head-map.js';
import { blocksMatch, wholeSum } from '../checksum.js';
import { encode, timeOf, type LogRecord } from '../log/record.js';
import type { HsmOp } from '../ops.js';
import type { Remains, Step, Whereabouts } from './remains.js';

const RECORDS_PER_BREATH = 1024;

/** Applies a record as one of the store's own, which the archive has yet to get. */
export function applyOwn({ journal }: Basis, record: LogRecord): void {
  journal.replay(record);
  journal.outbox.add(timeOf(record), encode(record));
}

/** The steps of all sources in the order of time. Of those that several have, it takes the best known. */
function* merged(sources: readonly Iterator<Step>[]): Generator<Step> {
  const take = (source: Iterator<Step>): Step | undefined => source.next().value as Step | undefined;
  const heads = sources.map((source) => ({ source, step: take(source) }));
  for (;;) {
    const timeUs = Math.min(...heads.map(({ step }) => (step ? timeOf(step.record) : Infinity)));
    const first = heads.filter(({ step }) => step && timeOf(step.record) === timeUs);
    const best = (first.find(({ step }) => step?.followsUs !== undefined) ?? first[0])?.step;
    if (!best) return;
    yield best;
    for (const head of first) head.step = take(head.source);
  }
}

/** The store's own records that are later than a time. */
export function* ownRecords({ journal }: Basis, remains: Remains, afterUs: number): Generator<Step> {
  for (const step of merged(remains.sources(journal.ops))) if (timeOf(step.record) > afterUs) yield step;
}

export interface Resumed {
  readonly replayed: number;
  /** The time of the store's last record. */
  readonly endUs: number;
  /** Set if some records could not be applied: the last that the store and the new catalog have in common. */
  readonly partedUs: number | undefined;
  /** The archive went on without this store, so no record is missing, but the two do not fit together. */
  readonly behind: boolean;
}

/** A record is applied only right after the one that it followed, so the result is an instant that the store had. */
export async function resume(hsm: Basis, remains: Remains): Promise<Resumed> {
  const { journal, options } = hsm;
  const archivedUs = journal.lastRecordUs;
  let [replayed, endUs, passed] = [0, remains.coveredUs, false];
  for (const { record, followsUs } of ownRecords(hsm, remains, 0)) {
    const [timeUs] = record;
    endUs = Math.max(endUs, timeUs);
    passed ||= followsUs !== undefined && followsUs < archivedUs && archivedUs < timeUs;
    // After a roll-forward, the outbox can begin with records that the archive has.
    if (followsUs !== journal.lastRecordUs || timeUs <= followsUs) continue;
    applyOwn(hsm, record);
    if (++replayed % RECORDS_PER_BREATH === 0) await options.clock.breathe();
  }
  const behind = replayed === 0 && (passed || endUs < archivedUs);
  const partedUs = behind ? Math.min(archivedUs, remains.shippedUs(journal.ops)) : journal.lastRecordUs;
  return { replayed, endUs, behind, partedUs: partedUs < endUs ? partedUs : undefined };
}

/** Enters in the catalog every slice that the cache holds. Returns the whole ones that it knows nothing of. */
export async function adoptCache(hsm: Basis, remains: Remains): Promise<Map<number, Whereabouts>> {
  const { journal, slices, disk, options } = hsm;
  const [strays, damaged] = [new Map<number, Whereabouts>(), new Map<number, Whereabouts>()];
  const enter = ({ slice, file, offset, length, sums }: Whereabouts): void => {
    const unarchived = slices.get(slice)?.segment === undefined ? 1 : 0;
    journal.commitLocal([['place', slice, file, offset, length, sums, unarchived] satisfies HsmOp]);
  };
  for (const { bytes, places } of remains.places(journal.ops)) {
    // Nothing shows that a head is of the slice which has its id in the new catalog.
    for (const place of places.filter(({ slice }) => !isHead(slice))) {
      const { offset, length, sums } = place;
      const slice = slices.get(place.slice);
      const whole = offset + length <= bytes.length && blocksMatch(bytes.subarray(offset, offset + length), 0, sums);
      if (slice?.length !== length || slice.crc !== wholeSum(sums)) {
        if (whole && !strays.has(place.slice)) strays.set(place.slice, place);
      } else if (!slice.disk) {
        if (whole) enter(place);
        else if (!disk.isBackedUp(slice)) damaged.set(slice.id, place);
      }
    }
    await options.clock.breathe();
  }
  for (const [id, place] of damaged) {
    if (slices.get(id)?.disk) continue;
    enter(place);
    journal.commitLocal([['damage', id, 1] satisfies HsmOp]);
  }
  return strays;
}
