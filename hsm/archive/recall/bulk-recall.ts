// Recalls many slices in an order that suits the drives.
import { itemAt, must } from '../../../base/assert.js';
import type { Cancel } from '../../../base/clock.js';
import { asError, Errno } from '../../../base/errors.js';
import { allSettled, deferred, unlessAborted } from '../../../base/waiting.js';
import { byAddress } from '../../../devices/library.js';
import type { SliceBytes } from '../../cache/disk.js';
import { footprint } from '../../cache/files.js';
import { RECENT_MS } from '../../gate/gate.js';
import type { Parts } from '../../parts.js';
import type { Watching } from '../../watching.js';
import { Demand, type Asker } from '../drives/demand.js';
import { fetchOrder } from './declared-order.js';

/** Why each slice that did not come back failed. */
export type RecallFailures = Map<number, Error>;

export interface Recalling extends Watching {
  readonly asker?: Asker | undefined;
  /** Called whenever a part of it begins to wait for a restore, with how long that may take. */
  readonly onRestoring?: ((seconds: number) => void) | undefined;
}

/** How much of the cache one recall may fill, together with the heads of released files. */
const RECALL_SHARE = 0.8;

export function recallRoomBytes(hsm: Parts): number {
  return Math.max(0, hsm.space.limitBytes * RECALL_SHARE - hsm.heads.bytes);
}

/** The slices that are not on disk, by the archive segment that holds them. */
export function absentBySegment(hsm: Parts, ids: Iterable<number>): Map<number, Set<number>> {
  const segments = new Map<number, Set<number>>();
  for (const id of ids) {
    const slice = hsm.slices.get(id);
    if (slice?.segment === undefined || (slice.disk && !slice.disk.damaged)) continue;
    segments.set(slice.segment, (segments.get(slice.segment) ?? new Set<number>()).add(id));
  }
  return segments;
}

function hold(held: Map<number, number>, ids: Iterable<number>, change: 1 | -1): void {
  for (const id of ids) {
    const count = (held.get(id) ?? 0) + change;
    if (count > 0) held.set(id, count);
    else held.delete(id);
  }
}

async function fetchSegment(
  hsm: Parts,
  segment: number,
  wanted: ReadonlySet<number>,
  failures: RecallFailures,
  { signal, onProgress, asker }: Recalling,
): Promise<void> {
  const owed = new Set(wanted);
  const consume = async (slices: SliceBytes[], release: () => void): Promise<void> => {
    const kept = slices.filter(({ id }) => owed.has(id));
    const by = asker && { uid: asker.uid, incidental: false };
    if (!(await hsm.recaller.keep(kept, by))) throw new Errno('ENOSPC', 'The cache has no room for it.');
    for (const { id } of kept) owed.delete(id);
    onProgress?.(kept.reduce((sum, { bytes }) => sum + bytes.length, 0));
    hsm.recaller.letGo(release);
  };
  try {
    await hsm.reader.readSlices(segment, () => owed, consume, signal, new Demand(segment, asker));
  } catch (error) {
    signal?.throwIfAborted();
    for (const id of owed) failures.set(id, asError(error));
    return;
  }
  // What is still owed was moved by a repack while it waited.
  for (const [moved, ids] of absentBySegment(hsm, owed))
    await fetchSegment(hsm, moved, ids, failures, { signal, asker });
}

/** Unarchived data cannot be evicted, so it must be out of the way before the drives are busy reading. */
async function clearRoom(hsm: Parts, bytes: number, signal: AbortSignal | undefined): Promise<void> {
  const excess = (): number => hsm.files.unarchivedBytes + bytes - recallRoomBytes(hsm);
  while (!hsm.journal.readOnly && excess() > 0 && (await hsm.archive.coldest(excess(), signal)));
}

function watchRestores(hsm: Parts, segments: Iterable<number>, { onRestoring }: Recalling): Cancel {
  return hsm.reader.restores.watch(new Set(onRestoring ? segments : []), ({ label }) =>
    onRestoring?.(hsm.cartridges.find(label)?.device.library.tariff?.restoreSeconds ?? 0),
  );
}

/** Brings slices that fit in the cache together to disk. All segments are queued at once, for the scheduler to sort. */
export async function recall(hsm: Parts, ids: ReadonlySet<number>, watching: Recalling = {}): Promise<RecallFailures> {
  const failures: RecallFailures = new Map();
  hold(hsm.evictor.held, ids, 1);
  try {
    const absent = [...absentBySegment(hsm, ids).values()].flatMap((some) => [...some]);
    const bytes = absent.reduce(
      (sum, id) => sum + footprint(must(hsm.slices.get(id), 'an absent slice is in the catalog').length),
      0,
    );
    if (bytes > 0) await clearRoom(hsm, bytes, watching.signal);
    const segments = [...absentBySegment(hsm, ids)];
    const unwatch = watchRestores(
      hsm,
      segments.map(([segment]) => segment),
      watching,
    );
    await allSettled(
      segments.map(([segment, wanted]) => fetchSegment(hsm, segment, wanted, failures, watching)),
    ).finally(unwatch);
    hsm.journal.flush();
    return failures;
  } finally {
    hold(hsm.evictor.held, ids, -1);
  }
}

function placeRanks(hsm: Parts, segments: Iterable<number>): Map<number, number> {
  const placed = [...segments].map((segment) => {
    const [copy] = hsm.cartridges.readingOrder(segment);
    return { segment, label: copy?.label ?? '', position: copy?.position ?? 0 };
  });
  placed.sort(byAddress);
  return new Map(placed.map(({ segment }, rank) => [segment, rank]));
}

/**
 * Stays ahead of a program that reads the slices in this order, however many there are, and releases them behind it.
 * `onPrimed` is called when nothing more can be fetched until the program reads. What had to make way for other data
 * is not fetched again, but recalled by the read.
 */
export async function recallAhead(
  hsm: Parts,
  order: readonly number[],
  watching: Recalling & { readonly onPrimed: () => void },
): Promise<RecallFailures> {
  const bySegment = absentBySegment(hsm, order);
  const slicesOf = (segment: number): Set<number> => must(bySegment.get(segment), 'only wanted segments are fetched');
  const absent = order.filter((id) => bySegment.get(hsm.slices.get(id)?.segment ?? 0)?.has(id));
  const indexOf = new Map(absent.map((id, index) => [id, index] as const).reverse());
  const ranks = placeRanks(hsm, bySegment.keys());
  // One window is being read, one is behind it and may be wanted again, and one is being fetched.
  const room = Math.max(1, Math.floor(recallRoomBytes(hsm) / 3 / hsm.options.segmentBytes));
  const wanted = absent.map((id) => must(hsm.slices.get(id)?.segment, 'an absent slice is in a segment'));
  const fetches = fetchOrder(wanted, room, (segment) => must(ranks.get(segment), 'each wanted segment has a rank'));
  const byNeed = fetches.toSorted((a, b) => a.wantedAt - b.wantedAt);

  const failures: RecallFailures = new Map();
  const holding = new Set<(typeof fetches)[number]>();
  let reached = 0;
  let passed = 0;
  let moved = deferred();
  const onRead = (id: number): void => {
    while (reached < byNeed.length && itemAt(byNeed, reached).wantedAt <= (indexOf.get(id) ?? -1)) {
      reached++;
      moved.resolve();
    }
  };
  let next = 0;
  const stayAhead = async (): Promise<void> => {
    await clearRoom(hsm, 3 * room * hsm.options.segmentBytes, watching.signal);
    while (next < fetches.length) {
      moved = deferred();
      for (; passed < reached - room; passed++) {
        const fetch = itemAt(byNeed, passed);
        const ids = [...slicesOf(fetch.segment)];
        if (holding.delete(fetch)) hold(hsm.evictor.heldAhead, ids, -1);
        const proof = await hsm.gate.prove(RECENT_MS);
        await hsm.evictor.releaseFiles(
          ids.filter((id) => !hsm.evictor.isHeld(id)),
          proof,
          watching.signal,
        );
      }
      const due = fetches.slice(next, reached + room);
      next += due.length;
      const ahead = due.filter((fetch) => fetch.wantedAt >= itemAt(byNeed, passed).wantedAt);
      await allSettled(
        ahead.flatMap((fetch) => {
          const ids = slicesOf(fetch.segment);
          holding.add(fetch);
          hold(hsm.evictor.heldAhead, ids, 1);
          return [...absentBySegment(hsm, ids)].map(([at, some]) => fetchSegment(hsm, at, some, failures, watching));
        }),
      );
      if (due.length > 0) continue;
      watching.onPrimed();
      await unlessAborted(moved.promise, watching.signal);
    }
  };
  hsm.readWatchers.add(onRead);
  const unwatch = watchRestores(hsm, bySegment.keys(), watching);
  try {
    const left = (): number[] => fetches.slice(next).map(({ segment }) => segment);
    await hsm.reader.restores.together(bySegment.keys(), left, stayAhead);
    return failures;
  } finally {
    unwatch();
    hsm.readWatchers.delete(onRead);
    for (const { segment } of holding) hold(hsm.evictor.heldAhead, slicesOf(segment), -1);
  }
}
