// Restores the copies that a segment is short of. The caller holds the writer's turn.
import { Errno } from '../../devices/errors.js';
import type { SliceBytes } from '../cache/disk.js';
import type { Hsm } from '../hsm.js';
import type { HsmOp, Target } from '../ops.js';
import type { Staged } from './archiver.js';
import type { Watching } from './bulk-recall.js';
import { commitCopies } from './segment-reader.js';
import type { Segment } from './segment.js';

/** How many segments' worth of live slices are held in memory to be regrouped. */
const REGROUPED_SEGMENTS = 4;

/** The entries of `target` that the good copies leave unmet. */
function unmet(hsm: Hsm, segment: number, target: Target): Target {
  const left = [...target];
  let strays = 0;
  for (const { label } of hsm.cartridges.goodCopies(segment)) {
    const index = left.findIndex((pools) => pools.includes(hsm.cartridges.find(label)?.pool ?? ''));
    if (index >= 0) left.splice(index, 1);
    else strays++;
  }
  return left.slice(strays);
}

/** Copies a segment as it is if some copy is intact, and otherwise saves what can be saved of it. */
export async function replenish(hsm: Hsm, segment: number, target: Target, signal?: AbortSignal): Promise<void> {
  const { map, cartridges, reader, writer, journal } = hsm;
  if (!map.segment(segment) || unmet(hsm, segment, target).length === 0) return;
  let intact: Segment | undefined;
  for (const copy of cartridges.readingOrder(segment)) {
    if (!intact) await reader.readCopy(copy, (read) => void (intact = read.intact ? read.stored : undefined), signal);
  }
  if (!intact) {
    if (map.segment(segment)?.metadata) await hsm.shipper.ship({ checkpoint: true, signal });
    else await rewrite(hsm, [segment], { signal });
    return;
  }

  const good = cartridges.goodCopies(segment).map(({ label }) => label);
  const written = await writer
    .write(intact, unmet(hsm, segment, target), { purpose: 'upkeep', beside: good, signal })
    .finally(() => writer.metadataRecorded());
  const spoilt = map.copies(segment).filter(({ label }) => !good.includes(label));
  commitCopies(journal, map, segment, [
    ...spoilt.map(({ label }): HsmOp => ['uncopy', segment, label]),
    ...written.map(({ label, position }): HsmOp => ['copy', segment, label, position, 1]),
    ['target', segment, target],
  ]);
}

/**
 * Moves the live slices of data segments into new ones, which leaves the old ones dead. It saves all that it can
 * before it rejects for those that it cannot read.
 */
export async function rewrite(hsm: Hsm, segments: readonly number[], watching: Watching): Promise<void> {
  const byTarget = new Map<string, number[]>();
  for (const id of segments) {
    const key = JSON.stringify(hsm.map.segment(id)?.target);
    if (key) byTarget.set(key, [...(byTarget.get(key) ?? []), id]);
  }
  const causes = new Set<string>();
  for (const [key, ids] of byTarget) {
    const target = JSON.parse(key) as Target;
    await hsm.archiver.stage(liveSlices(hsm, ids, causes, watching.signal), { ...watching, target, purpose: 'upkeep' });
  }
  if (causes.size > 0) throw new Errno('EIO', `Some data cannot be read. ${[...causes].slice(0, 3).join(' ')}`);
}

async function* liveSlices(
  hsm: Hsm,
  segments: readonly number[],
  causes: Set<string>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Staged> {
  const gathered = new Map<number, SliceBytes>();
  let gatheredBytes = 0;
  const gather = (slice: SliceBytes): void => {
    if (gathered.has(slice.id)) return;
    // A copy, or a few live bytes would keep their whole segment in memory.
    gathered.set(slice.id, { ...slice, bytes: Buffer.from(slice.bytes) });
    gatheredBytes += slice.bytes.length;
  };
  for (const [index, segment] of segments.entries()) {
    const ids = hsm.slices.inSegment(segment);
    for (const id of ids) {
      const slice = hsm.slices.get(id);
      const loaded = slice && (await hsm.disk.load(slice));
      if (loaded) gather(loaded);
    }
    try {
      const absent = (): number[] => ids.filter((id) => !gathered.has(id));
      await hsm.reader.readSlices(segment, absent, (slices) => slices.forEach(gather), signal);
    } catch (error) {
      if (!(error instanceof Errno) || error.code !== 'EIO') throw error;
      causes.add(error.message);
    }
    if (index < segments.length - 1 && gatheredBytes < REGROUPED_SEGMENTS * hsm.options.segmentBytes) continue;
    for (const group of hsm.advisor.group([...gathered.keys()])) {
      for (const [at, id] of group.entries()) yield { ...gathered.get(id)!, joined: at > 0 };
    }
    gathered.clear();
    gatheredBytes = 0;
  }
}
