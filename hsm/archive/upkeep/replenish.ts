// Restores the copies that a segment is short of.
import { must } from '../../../base/assert.js';
import { asError, Errno } from '../../../base/errors.js';
import { isFault } from '../../../devices/library-errors.js';
import type { Archiving } from '../../archiving.js';
import type { SliceBytes } from '../../cache/disk.js';
import { sourceOf } from '../../pools/stand-ins.js';
import { targetFor } from '../../protection/targets.js';
import type { Watching } from '../../watching.js';
import type { Copy } from '../archive-map.js';
import { isOnline } from '../cartridges.js';
import { lengthOf, type Segment } from '../format/segment.js';
import type { ReadSegment } from '../recall/segment-reader.js';
import type { Target } from '../target.js';
import type { Staged } from '../writing/archiver.js';
import { placeInCache } from '../writing/encoder.js';
import type { Turn } from '../writing/turn.js';
import { CopyBatch } from './copy-batch.js';

/** How many segments' worth of live slices are held in memory to be regrouped. */
const REGROUPED_SEGMENTS = 4;
const REGROUPED_SLICES = 32_768;
const SLICES_PER_BREATH = 256;
const DENSE_SHARE = 0.9;

/** Throws unless `some` or `all` of these copies each have a cartridge that might take them, beside those named. */
export function requireRoom(hsm: Archiving, target: Target, beside: readonly string[], enough: 'some' | 'all'): void {
  const taken = new Set(beside);
  const open = hsm.cartridges.all().filter((some) => isOnline(some) && hsm.map.cartridge(some.label).state !== 'full');
  const homeless = target.filter((pools) => {
    const home = open.find(({ label, pool }) => pools.includes(pool) && !taken.has(label));
    if (home && home.device.library.traits.supply === 'fixed') taken.add(home.label);
    return !home;
  });
  const [pools] = homeless;
  if (!pools || (enough === 'some' && homeless.length < target.length)) return;
  // More cartridges are no help to a pool whose library is away or is another store's.
  hsm.cartridges.requirePresent(pools);
  throw new Errno(
    'ENOSPC',
    `No cartridge in pool ${pools.join(' or ')} can take another copy. Use \`varve library add\` or \`varve library import\`.`,
  );
}

/** Waits for the restores that rewriting these would need. Call it outside the writer's turn, which others need. */
export async function restoreAhead(hsm: Archiving, segments: readonly number[], signal?: AbortSignal): Promise<void> {
  function* needed(): Generator<number> {
    for (const id of segments) if (hsm.map.segment(id)?.metadata === 0 && !hsm.slices.areOnDisk(id)) yield id;
  }
  await hsm.reader.restores.ask(needed(), signal);
}

/** The segment as it is stored, from the first copy that is whole. None is restored if the disk has all its data. */
export async function readIntact(hsm: Archiving, segment: number, signal?: AbortSignal): Promise<Segment | undefined> {
  let intact: Segment | undefined;
  const take = (read: ReadSegment): void => void (intact = read.intact ? read.stored : undefined);
  const cold: Copy[] = [];
  for (const copy of hsm.cartridges.readingOrder(segment)) {
    // What another store wrote cannot be copied as it is.
    if (intact || sourceOf(copy.label) !== undefined || hsm.cartridges.isMissing(copy.label)) continue;
    if (isFault(await hsm.reader.tryCopy(copy, take, signal, false), 'cold')) cold.push(copy);
  }
  for (const copy of cold)
    if (!intact && !hsm.slices.areOnDisk(segment)) await hsm.reader.tryCopy(copy, take, signal, true);
  return intact;
}

/**
 * Writes the copies that a data segment lacks. Each is recorded by itself, so that a full pool costs the others nothing.
 * Copies on a missing cartridge stay in the catalog, and count again if it comes back.
 */
export async function addLacking(
  hsm: Archiving,
  turn: Turn,
  batch: CopyBatch,
  segment: number,
  intact: Segment,
  asked?: Target,
): Promise<void> {
  const { map, protection } = hsm;
  if (hsm.ledger.stains.suspects(segment, map.copies(segment))) return rewrite(hsm, turn, [segment], {}, asked);
  const standing = protection.standing();
  const stored = protection.kindOf(segment);
  if (!stored) return;
  const wantsMore = asked && asked.length > targetFor(standing.demand(stored)).length;
  const kind = wantsMore ? { ...stored, target: asked } : stored;
  const target = targetFor(standing.demand(kind));
  let failure: Error | undefined;
  for (const pools of standing.lacking(kind)) {
    await batch.write(turn, segment, intact, pools, target).catch((error: unknown) => (failure ??= asError(error)));
  }
  if (failure) throw failure;
}

/** Gives data segments the copies that `asked` wants: as they are if some copy is intact, or else what can be saved. */
export async function replenish(
  hsm: Archiving,
  segments: readonly number[],
  asked: Target,
  signal: AbortSignal | undefined,
): Promise<void> {
  const batch = new CopyBatch(hsm, signal);
  const copy = async (turn: Turn, segment: number): Promise<void> => {
    if (!hsm.map.segment(segment)) return;
    const intact = await readIntact(hsm, segment, signal);
    if (intact) await addLacking(hsm, turn, batch, segment, intact, asked);
    else await rewrite(hsm, turn, [segment], {}, asked);
  };
  try {
    for (const segment of segments) await batch.take((turn) => copy(turn, segment));
  } finally {
    await batch.end();
  }
}

/**
 * Moves the live slices of data segments into new ones, which leaves the old ones dead. It saves all that it can
 * before it rejects for those that it cannot read.
 */
export async function rewrite(
  hsm: Archiving,
  turn: Turn,
  segments: readonly number[],
  { onProgress }: Pick<Watching, 'onProgress'>,
  asked: Target = [],
): Promise<void> {
  const { protection, journal, options } = hsm;
  const standing = protection.standing();
  const byTarget = new Map<string, number[]>();
  let mends = false;
  for (const [index, id] of segments.entries()) {
    if (index % SLICES_PER_BREATH === SLICES_PER_BREATH - 1) await options.clock.breathe();
    const kind = protection.kindOf(id);
    if (!kind) continue;
    mends ||= standing.lacking(kind).length > 0;
    const target = targetFor(standing.demand(kind));
    const key = JSON.stringify(asked.length > target.length ? asked : target);
    if (!byTarget.get(key)?.push(id)) byTarget.set(key, [id]);
  }
  const onWritten = (bytes: number): void => {
    if (mends) protection.note('mended', journal.lastRecordUs);
    onProgress?.(bytes);
  };
  const causes = new Set<string>();
  for (const [key, ids] of byTarget) {
    const staging = { onProgress: onWritten, target: JSON.parse(key) as Target, purpose: 'upkeep' } as const;
    const stage = (cached: 'read later' | 'read now'): Promise<boolean> =>
      hsm.archiver.stage(turn, () => liveSlices(hsm, ids, cached, causes, turn.signal), staging);
    // What the cache turned out to lack is still in the old segments, and then comes from the archive.
    if (!(await stage('read later'))) await stage('read now');
  }
  if (causes.size > 0) throw new Errno('EIO', `Some data cannot be read. ${[...causes].slice(0, 3).join(' ')}`);
}

function memoryUnder(slices: readonly SliceBytes[]): number {
  return [...new Set(slices.map(({ bytes }) => bytes.buffer))].reduce((sum, { byteLength }) => sum + byteLength, 0);
}

async function* liveSlices(
  hsm: Archiving,
  segments: readonly number[],
  cached: 'read later' | 'read now',
  causes: Set<string>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Staged> {
  const gathered = new Map<number, Omit<Staged, 'joined'>>();
  let gatheredBytes = 0;
  const gather = (source: Staged['source'], onEncoded?: () => void): void => {
    gathered.set(source.id, { source, onEncoded });
    gatheredBytes += lengthOf(source);
  };
  const gatherRead = (read: readonly SliceBytes[], release: () => void): void => {
    const wanted = read.filter(({ id }) => !gathered.has(id));
    let users = wanted.length;
    if (users > 0 && wanted.reduce((sum, { bytes }) => sum + bytes.length, 0) >= DENSE_SHARE * memoryUnder(wanted)) {
      for (const slice of wanted) gather(slice, () => --users === 0 && release());
    } else {
      // Without a copy, a few live bytes would keep their whole segment in memory.
      for (const slice of wanted) gather({ ...slice, bytes: Buffer.from(slice.bytes) });
      release();
    }
  };
  for (const [index, segment] of segments.entries()) {
    const ids = hsm.slices.inSegment(segment);
    for (const [at, id] of ids.entries()) {
      if (at % SLICES_PER_BREATH === 0) await hsm.options.clock.breathe();
      const slice = hsm.slices.get(id);
      const source = slice && (cached === 'read later' ? placeInCache(hsm, slice) : await hsm.disk.load(slice));
      if (source) gather(source);
    }
    try {
      const absent = (): number[] => ids.filter((id) => !gathered.has(id));
      await hsm.reader.readSlices(segment, absent, gatherRead, signal);
    } catch (error) {
      if (!(error instanceof Errno) || error.code !== 'EIO') throw error;
      causes.add(error.message);
    }
    const enough = gatheredBytes >= REGROUPED_SEGMENTS * hsm.options.segmentBytes || gathered.size >= REGROUPED_SLICES;
    if (index < segments.length - 1 && !enough) continue;
    for (const group of await hsm.advisor.groupInSteps([...gathered.keys()], hsm.options.clock)) {
      for (const [at, id] of group.entries())
        yield { ...must(gathered.get(id), 'the groups hold only the slices that were given'), joined: at > 0 };
    }
    gathered.clear();
    gatheredBytes = 0;
  }
}
