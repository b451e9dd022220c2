// Makes the copies that the archive lacks: for upkeep, `sync` and `verify` alike.
import { Failure } from '../../base/errors.js';
import { byAddress } from '../../devices/library.js';
import { isOnline } from '../archive/cartridges.js';
import type { Segment } from '../archive/format/segment.js';
import { CopyBatch } from '../archive/upkeep/copy-batch.js';
import { addLacking, readIntact, requireRoom, rewrite } from '../archive/upkeep/replenish.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Archiving } from '../archiving.js';
import type { Watching } from '../watching.js';
import type { Kind } from './census.js';
import { demandOf } from './targets.js';

export interface MendPlan {
  /** In the order in which they lie on their cartridges. */
  readonly data: readonly number[];
  /** The segments of the chain of metadata that are short. One shipment mends them all. */
  readonly metadata: number;
  readonly bytes: number;
  /** False if there was more than one plan may hold. */
  readonly complete: boolean;
}

export interface Mending extends Watching {
  /** Called before each run of reads, for a caller that gives way to others. */
  readonly pause?: () => Promise<void>;
}

export interface Mended {
  /** Those that now have all the copies that they should. */
  segments: number;
  readonly problems: Set<string>;
}

/** So much is read before it is written, so that one drive need not change cartridges for every segment. */
const RUN = { bytes: 128 * 2 ** 20, segments: 64 };
const MOST_PLANNED = 10_000;
const MOST_PROBLEMS = 20;
const SEGMENTS_PER_BREATH = 64;

export function isShort({ protection }: Archiving, segment: number, standing = protection.standing()): boolean {
  const kind = protection.kindOf(segment);
  return kind !== undefined && standing.lacking(kind).length > 0;
}

/** Whether there is anything to copy from. A bad copy may have good parts, so it is worth one try. */
function hasSource({ map, cartridges, options }: Archiving, segment: number, tried: ReadonlySet<number>): boolean {
  const readable = map.copies(segment).some(({ label, good }) => {
    const cartridge = cartridges.find(label);
    return cartridge && isOnline(cartridge) && (good || !tried.has(segment));
  });
  const onDisk = 'SELECT 1 FROM slices CROSS JOIN cached ON slice = id WHERE segment = ? AND NOT damaged';
  return readable || options.catalog.value(onDisk, segment) !== undefined;
}

/** Chooses what can be mended. `skipped` is left out, and the bad copies of what is in `tried` are not read again. */
export async function planMending(
  hsm: Archiving,
  { skipped = new Set(), tried = new Set() }: Partial<Record<'skipped' | 'tried', ReadonlySet<number>>>,
  signal?: AbortSignal,
): Promise<MendPlan> {
  const { protection, cartridges, map, options } = hsm;
  const standing = protection.standing();
  const chosen: { id: number; label: string; position: number }[] = [];
  let [bytes, seen] = [0, 0];
  const isShortData = (kind: Kind): boolean => !kind.metadata && standing.lacking(kind).length > 0;
  for await (const ids of protection.census.segments(isShortData, signal)) {
    for (const id of ids.filter((some) => !skipped.has(some))) {
      if (++seen % SEGMENTS_PER_BREATH === 0) await options.clock.breathe();
      if (hasSource(hsm, id, tried)) {
        const { label = '', position = 0 } = cartridges.readingOrder(id)[0] ?? {};
        chosen.push({ id, label, position });
        bytes += map.segment(id)?.live ?? 0;
      } else protection.need(id);
    }
    if (chosen.length >= MOST_PLANNED) break;
  }
  chosen.sort(byAddress);
  const metadata = map.metadataSegments().filter((id) => isShort(hsm, id, standing)).length;
  return { data: chosen.map(({ id }) => id), metadata, bytes, complete: chosen.length < MOST_PLANNED };
}

export function hasWork(hsm: Archiving, plan: MendPlan): boolean {
  return plan.data.length + plan.metadata > 0 || hsm.protection.undescribed || hsm.sets.returning().length > 0;
}

function* runsOf({ map }: Archiving, segments: readonly number[]): Generator<number[]> {
  let run: number[] = [];
  let bytes = 0;
  for (const id of segments) {
    bytes += map.segment(id)?.length ?? 0;
    if (run.push(id) < RUN.segments && bytes < RUN.bytes) continue;
    yield run;
    [run, bytes] = [[], 0];
  }
  if (run.length > 0) yield run;
}

/** Gives the metadata to each set that is back and has all the data again. From then on it is a mirror like any other. */
async function welcome(hsm: Archiving, turn: Turn): Promise<void> {
  const { protection, sets, shipper, options } = hsm;
  const tallies = await protection.census.complete(turn.signal);
  const standing = protection.standing();
  const data = tallies.filter((kind) => !kind.metadata && standing.good(kind).length > 0);
  if (!hsm.cartridges.allAnswered) return;
  const short = new Set(data.flatMap((kind) => standing.lacking(kind).flat()));
  const { mirrors } = demandOf(options.target);
  const caughtUp = sets.returning().filter((pool) => !mirrors.includes(pool) || !short.has(pool));
  if (caughtUp.some((pool) => mirrors.includes(pool))) await shipper.ship(turn, { checkpoint: true, caughtUp });
  const away = sets.away();
  if (caughtUp.length > 0) sets.save(sets.all().filter((set) => away.includes(set) || !caughtUp.includes(set.pool)));
}

/** Carries out a plan as far as it can be, and tells the archive of the new copies. */
export async function mend(
  hsm: Archiving,
  plan: MendPlan,
  { signal, onProgress, pause }: Mending = {},
): Promise<Mended> {
  const { map, turns, protection, options } = hsm;
  const mended: Mended = { segments: 0, problems: new Set() };
  const attempt = async (work: () => Promise<void> | void): Promise<void> => {
    try {
      await work();
    } catch (error) {
      signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      if (mended.problems.size < MOST_PROBLEMS) mended.problems.add(error.message);
    }
  };

  let begun = 0;
  const batch = new CopyBatch(hsm, signal);
  const written: number[] = [];
  const mendData = async (): Promise<void> => {
    for (const run of runsOf(hsm, plan.data)) {
      // Other writers must not wait for a restore.
      if (hsm.reader.restores.likely) await attempt(() => batch.end());
      await pause?.();
      begun += run.length;
      const standing = protection.standing();
      const read = new Map<number, Segment | undefined>();
      // Writers go on while this reads. Nothing is read of which no copy could be written.
      const readOne = async (id: number): Promise<void> => {
        const kind = protection.kindOf(id);
        const lacking = kind ? standing.lacking(kind) : [];
        if (!kind || lacking.length === 0) return;
        requireRoom(hsm, lacking, standing.good(kind), 'some');
        read.set(id, await readIntact(hsm, id, signal));
      };
      await Promise.all(run.map((id) => attempt(() => readOne(id))));
      for (const id of run.filter((some) => read.has(some))) {
        const bytes = map.segment(id)?.live ?? 0;
        const write = async (turn: Turn): Promise<void> => {
          if (!isShort(hsm, id)) return;
          const intact = read.get(id);
          await (intact ? addLacking(hsm, turn, batch, id, intact) : rewrite(hsm, turn, [id], {}));
          written.push(id);
        };
        await attempt(() => batch.take(write));
        onProgress?.(bytes);
      }
      await options.clock.breathe();
    }
  };
  const left = (): number[] => plan.data.slice(begun).filter((id) => !hsm.slices.areOnDisk(id));
  await hsm.reader.restores.together(plan.data, left, () => mendData().finally(() => attempt(() => batch.end())));
  for (const [index, id] of written.entries()) {
    if (index % SEGMENTS_PER_BREATH === SEGMENTS_PER_BREATH - 1) await options.clock.breathe();
    if (!isShort(hsm, id)) mended.segments++;
  }

  const describe = async (turn: Turn): Promise<void> => {
    // A shipment that one pool cannot take would leave a dead copy in each of the others, at every try.
    requireRoom(hsm, options.target, [], 'all');
    await hsm.shipper.ship(turn, { mending: true });
    mended.segments += plan.metadata;
  };
  if (plan.metadata > 0 || protection.undescribed) await attempt(() => turns.take(describe, signal));
  if (hsm.sets.returning().length > 0) await attempt(() => turns.take((turn) => welcome(hsm, turn), signal));
  return mended;
}

/** Plans and mends until every segment that is short has had its turn. */
export async function mendAll(hsm: Archiving, mending: Mending = {}): Promise<Mended> {
  const all: Mended = { segments: 0, problems: new Set() };
  const skipped = new Set<number>();
  for (let complete = false; !complete;) {
    const plan = await planMending(hsm, { skipped }, mending.signal);
    const { segments, problems } = await mend(hsm, plan, mending);
    all.segments += segments;
    for (const problem of problems) all.problems.add(problem);
    for (const id of plan.data) skipped.add(id);
    complete = plan.complete;
  }
  return all;
}
