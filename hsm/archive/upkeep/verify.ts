// Reads copies back from the archive, and has the bad ones replaced.
import { Pipeline } from '../../../base/waiting.js';
import type { Archiving } from '../../archiving.js';
import type { HsmOp } from '../../ops.js';
import { lostSlices } from '../../protection/lost.js';
import { isShort, mendAll } from '../../protection/mend.js';
import type { Watching } from '../../watching.js';
import type { Copy } from '../archive-map.js';
import type { Device } from '../drives/device.js';
import { estimatePages } from '../estimate.js';
import { commitCopies, discard, type ReadSegment } from '../recall/segment-reader.js';
import { requireKnown } from './repack.js';

export interface Verification {
  /** Those of which a drive could say whether they are good or bad. */
  readonly copiesRead: number;
  readonly goodCopies: number;
  /** Those that were read and are damaged, and the missing ones. */
  readonly badCopies: number;
  /** Those on missing cartridges that have not been replaced. */
  readonly missingCopies: number;
  /** Those that an outage kept from being read. */
  readonly unreadCopies: number;
  /** Those that were short of copies, and now have them all. */
  readonly repairedSegments: number;
  /** Exported cartridges, which cannot be read. */
  readonly skipped: readonly string[];
  /** Slices with no good copy anywhere. */
  readonly lostSlices: readonly number[];
  readonly problems: readonly string[];
}

const COPIES_PER_PAGE = 256;
/** Enough for a drive to stream, and few enough that other readers of the cartridge get their turn. */
const READS_QUEUED = 32;
const MOST_PROBLEMS = 20;

/** The named cartridges, or all that hold a copy, with those that are exported apart. */
function planVerify(hsm: Archiving, labels: readonly string[]): { chosen: string[]; skipped: string[] } {
  requireKnown(hsm, labels);
  const all = labels.length > 0 ? [...new Set(labels)] : hsm.map.labels();
  const isExported = (label: string): boolean => hsm.cartridges.find(label)?.place === 'exported';
  return { chosen: all.filter((label) => !isExported(label)), skipped: all.filter(isExported) };
}

/** A cartridge's copies in position order, a page at a time, up to the one that is last at the call. */
async function* pagesOn({ options }: Archiving, label: string, signal?: AbortSignal): AsyncGenerator<Copy[]> {
  const last = options.catalog.value('SELECT max(position) FROM copies WHERE label = ?', label) ?? -1;
  const sql = 'SELECT * FROM copies WHERE label = ? AND position > ? AND position <= ? ORDER BY position LIMIT ?';
  for (let after = -1; after < last;) {
    const page = options.catalog.rows<Copy>(sql, label, after, last, COPIES_PER_PAGE);
    after = page.at(-1)?.position ?? last;
    yield page;
    await options.clock.breathe();
    signal?.throwIfAborted();
  }
}

export function estimateVerify(
  hsm: Archiving,
  labels: readonly string[],
  signal?: AbortSignal,
): ReturnType<typeof estimatePages> {
  const { chosen } = planVerify(hsm, labels);
  async function* pages(): AsyncGenerator<Copy[]> {
    for (const label of chosen) if (!hsm.cartridges.isMissing(label)) yield* pagesOn(hsm, label, signal);
  }
  return estimatePages(hsm, pages());
}

/** A read error can pass, so disk copies that were marked as damaged get another chance. */
async function retryDamaged(hsm: Archiving): Promise<void> {
  for (const id of hsm.slices.damaged()) {
    const slice = hsm.slices.get(id);
    if (slice && (await hsm.disk.load(slice))) hsm.journal.commitLocal([['damage', id, 0] satisfies HsmOp]);
    await hsm.options.clock.breathe();
  }
}

class Reading {
  readonly counts = { good: 0, damaged: 0, missing: 0, unread: 0 };
  readonly problems = new Set<string>();
  /** For each cartridge, the position of the last copy that has had its turn. */
  readonly #reached = new Map<string, number>();

  constructor(
    private readonly hsm: Archiving,
    private readonly watching: Watching,
  ) {}

  /** When a copy is cold, all that are still to be read in its library are asked for, so that there is one wait. */
  async all(labels: readonly string[]): Promise<void> {
    const { cartridges, reader } = this.hsm;
    const over = new AbortController();
    const asking = new Set<Device | undefined>();
    const unwatch = reader.restores.watch(undefined, ({ label }) => {
      const device = cartridges.find(label)?.device;
      if (!labels.includes(label) || asking.has(device)) return;
      asking.add(device);
      const own = labels.filter((some) => cartridges.find(some)?.device === device);
      reader.restores.askFor(this.#unread(own, over.signal), over.signal).then(
        () => asking.delete(device),
        () => undefined,
      );
    });
    await this.#read(labels).finally(() => [unwatch(), over.abort()]);
  }

  async *#unread(labels: readonly string[], signal: AbortSignal): AsyncGenerator<Copy> {
    for (const label of labels) {
      for await (const page of pagesOn(this.hsm, label, signal)) {
        yield* page.filter(({ position }) => position > (this.#reached.get(label) ?? -1));
      }
    }
  }

  /** Each library reads as many cartridges at once as it has drives. */
  async #read(labels: readonly string[]): Promise<void> {
    const { cartridges } = this.hsm;
    const libraries = new Pipeline(Infinity);
    const byDevice = cartridges.devices.map((device) => ({
      drives: new Pipeline(device.library.drives().length),
      own: labels.filter((label) => cartridges.find(label)?.device === device && !cartridges.isMissing(label)),
    }));
    const missing = labels.filter((label) => cartridges.isMissing(label));
    await libraries.drive(async () => {
      for (const { drives, own } of byDevice) {
        await libraries.add(
          drives.drive(async () => {
            for (const label of own) await drives.add(this.#cartridge(label));
          }),
        );
      }
      for (const label of missing) await this.#missing(label);
    });
  }

  /** Its copies are not marked as bad, as it may come back. Those that have been replaced are no longer news. */
  async #missing(label: string): Promise<void> {
    for await (const page of pagesOn(this.hsm, label, this.watching.signal)) {
      const standing = this.hsm.protection.standing();
      this.counts.missing += page.filter(({ segment }) => isShort(this.hsm, segment, standing)).length;
    }
  }

  async #cartridge(label: string): Promise<void> {
    const reads = new Pipeline(READS_QUEUED);
    await reads.drive(async () => {
      for await (const page of pagesOn(this.hsm, label, this.watching.signal)) {
        for (const copy of page) await reads.add(this.#copy(copy));
      }
    });
  }

  async #copy(copy: Copy): Promise<void> {
    const { reader, map, journal } = this.hsm;
    const { signal, onProgress } = this.watching;
    const now = (): Copy | undefined =>
      map.copies(copy.segment).find(({ label, position }) => label === copy.label && position === copy.position);
    this.#reached.set(copy.label, copy.position);
    if (!now()) return;
    const count = (read: ReadSegment): void => {
      discard(read);
      onProgress?.(read.stored.header.bodyBytes);
    };
    const problem = await reader.tryCopy(copy, count, signal, true);
    if (!problem) return void this.counts.good++;
    if (now()?.good && !reader.unrecorded.get(copy.label)?.has(copy.position)) {
      // An outage says nothing about the copy, but it has not been verified either.
      this.counts.unread++;
      if (this.problems.size < MOST_PROBLEMS) this.problems.add(problem.message);
    } else if (now()) {
      this.counts.damaged++;
      if (journal.readOnly || isShort(this.hsm, copy.segment)) return;
      commitCopies(journal, map, copy.segment, [['uncopy', copy.segment, copy.label]]);
    }
  }
}

/** Reads copies back, then gives each segment that is short of good copies new ones. */
export async function verify(
  hsm: Archiving,
  labels: readonly string[],
  watching: Watching = {},
): Promise<Verification> {
  const { cartridges, journal, protection, options } = hsm;
  const { signal } = watching;
  await cartridges.refresh();
  cartridges.requireOwn();
  await retryDamaged(hsm);
  const { chosen, skipped } = planVerify(hsm, labels);
  const coversAll = hsm.map.labels().every((label) => chosen.includes(label) || skipped.includes(label));
  const reading = new Reading(hsm, watching);
  await reading.all(chosen);
  const { good, damaged, missing, unread } = reading.counts;
  const [copiesRead, badCopies] = [good + damaged, damaged + missing];
  if (coversAll && unread === 0 && copiesRead > 0) protection.note('verified', options.clock.nowUs());

  const mended = journal.readOnly ? undefined : await mendAll(hsm, { signal });
  const problems = new Set([...reading.problems, ...(mended?.problems ?? [])]);
  if (!mended && badCopies > 0)
    problems.add(`The bad copies were not replaced. The store is read-only: ${journal.readOnly}`);
  const lost: number[] = [];
  for await (const page of lostSlices(hsm, signal)) for (const { id } of page) lost.push(id);
  await journal.sync();
  const repairedSegments = mended?.segments ?? 0;
  const counts = { copiesRead, goodCopies: good, badCopies, missingCopies: missing, unreadCopies: unread };
  return { ...counts, repairedSegments, skipped, lostSlices: lost, problems: [...problems] };
}
