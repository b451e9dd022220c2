// The control methods for the past.
import { z } from 'zod';
import { Failure, UsageError } from '../../base/errors.js';
import type { FileSystem } from '../../fs/file-system.js';
import { changeLog, type Change } from '../../fs/history/change-log.js';
import { diff, type Difference } from '../../fs/history/diff.js';
import { hasExpired, reachOf, type Reach } from '../../fs/pruning/expiry.js';
import { prune } from '../../fs/pruning/prune.js';
import { planPrune } from '../../fs/pruning/prune-plan.js';
import { previewRestore, restore } from '../../fs/history/restore.js';
import { commitUndelete, planUndelete, type Revival } from '../../fs/history/undelete.js';
import { isRegular, typeName } from '../../fs/inode.js';
import { holdings } from '../../fs/history/versions.js';
import { agedSnapshots } from '../../fs/policy/port.js';
import { display, fromText, splitPath, type Bytes } from '../../base/text/names.js';
import { distanceMs, isRelativeTime, isTimeBeforeName, parseTime } from '../../base/text/times.js';
import { isSpecialName } from '../../fs/special/names.js';
import { resolvePath } from '../../fs/view.js';
import type { Call } from '../control/protocol.js';
import { clockProblems } from '../status/clock-problems.js';
import { retentionWarning } from '../config.js';
import type { Progress } from '../jobs.js';
import { bytesShape, method, uidShape, type Service } from './method.js';

const time = z.string().max(1024);
const ROWS_PER_EVENT = 500;
/** The clock and the time seen are not read at the same moment. */
const UNSEEN_SLACK_US = 1_000_000;

/** A time in any spelling, or the name of a snapshot. */
export function instantOf({ timeline }: FileSystem, text: string): number {
  const snapshotUs = timeline.snapshot(fromText(text));
  if (snapshotUs !== undefined && !isTimeBeforeName(text)) return snapshotUs;
  try {
    return timeline.resolve(text);
  } catch (error) {
    if (snapshotUs === undefined) throw error;
    return snapshotUs;
  }
}

type Named<Timed> = Timed & { readonly time: string };

function named<Timed extends { timeUs: number }>({ timeline }: FileSystem, timed: Timed): Named<Timed> {
  return { ...timed, time: timeline.name(timed.timeUs) };
}

/** The start of a span, which may have been pruned. */
export function sinceOf({ timeline }: FileSystem, since: string, nowUs: number): number {
  const sinceUs = timeline.snapshot(fromText(since)) ?? timeline.read(since, nowUs);
  if (sinceUs > nowUs) throw new UsageError(`${since} is in the future.`);
  return sinceUs;
}

function pauseFor(fs: FileSystem, { signal }: Pick<Call<never>, 'signal'>): () => Promise<void> {
  return () => fs.options.clock.breathe().then(() => signal.throwIfAborted());
}

export async function sendAll<Row>(call: Call<Row[]>, rows: readonly Row[]): Promise<void> {
  for (let at = 0; at < rows.length; at += ROWS_PER_EVENT) await call.send(rows.slice(at, at + ROWS_PER_EVENT));
}

export interface UndeletedRow {
  readonly path: Bytes;
  readonly type: string;
  readonly sizeBytes: number;
  readonly deletedAt: string;
}

export function undeletedRow({ timeline }: FileSystem, { path, inode, diedUs }: Revival): UndeletedRow {
  const sizeBytes = isRegular(inode) ? inode.size : 0;
  return { path, type: typeName(inode.mode), sizeBytes, deletedAt: timeline.name(diedUs) };
}

/** The oldest instant, if a log that was asked for from `sinceUs` on begins only there. */
export function prunedUntil({ tables, timeline }: FileSystem, sinceUs: number | undefined): string | null {
  const { horizonUs, createdUs } = tables.counters;
  return sinceUs !== undefined && sinceUs < horizonUs && horizonUs > createdUs ? timeline.name(horizonUs) : null;
}

/** `uid` counts only for a call from within the daemon's process. On a socket the kernel says who calls. */
const restoreFields = { path: bytesShape, at: time, destination: bytesShape, force: z.boolean(), uid: uidShape };

function requireEverExisted({ tables, timeline }: FileSystem, path: Bytes): void {
  if (holdings(tables, splitPath(path), 0, timeline.now(), 1).length > 0) return;
  throw new Failure(`${display(path)} does not exist, and the history that is kept knows nothing of it.`);
}

/** `today` and `monday` trust the clock as much as `7d-ago` does, so they too count only time that was seen. */
function seenReach(fs: FileSystem, retentionMs: number, before: string | undefined): Reach {
  const reach = reachOf(fs, retentionMs, before);
  if (before === undefined || !isRelativeTime(before) || distanceMs(before.trim()) !== undefined) return reach;
  const { timeline, hsm } = fs;
  const nowWallUs = timeline.wallUs(timeline.now());
  const ageMs = (nowWallUs - parseTime(before, timeline.zone, nowWallUs)) / 1000;
  return { ...reach, beforeUs: Math.min(reach.beforeUs, hsm.gate.seenTime.horizonUs(Math.max(0, ageMs))) };
}

/** How far a prune goes, and what the admin should know of it. */
function pruneReach({ fs, config }: Service, before: string | undefined): { beforeUs: number; warnings: string[] } {
  const { timeline } = fs;
  const { beforeUs, byClockUs } = seenReach(fs, config.history.retention, before);
  const ambiguous = before === undefined ? retentionWarning(config) : undefined;
  const spared = hasExpired(fs, byClockUs, Math.max(beforeUs + UNSEEN_SLACK_US, timeline.horizonUs));
  const unseen =
    spared &&
    'Some history that the clock calls old enough stays, because an age counts only time during which the store was ' +
      `mounted. If the clock is right, --before ${timeline.name(byClockUs)} prunes it.`;
  return { beforeUs, warnings: [ambiguous, unseen].filter((line) => typeof line === 'string') };
}

export const historyMethods = {
  snapshotCreate: method({ name: bytesShape, at: time.optional() }, async ({ fs }, { name, at }) => {
    const snapshot = fs.timeline.createSnapshot(name, at === undefined ? undefined : instantOf(fs, at));
    await fs.hsm.journal.sync();
    return named(fs, snapshot);
  }),

  snapshotDelete: method({ name: bytesShape }, async ({ fs }, { name }) => {
    fs.timeline.deleteSnapshot(name);
    await fs.hsm.journal.sync();
  }),

  planSnapshotDelete: method({ name: bytesShape }, ({ fs: { timeline } }, { name }) => {
    const timeUs = timeline.requireSnapshot(name);
    const shared = timeline.snapshots().some((other) => other.timeUs === timeUs && other.name !== name);
    return { time: timeline.name(timeUs), lost: timeUs < timeline.horizonUs && !shared };
  }),

  snapshotList: method({}, ({ fs }) => agedSnapshots(fs).map((snapshot) => named(fs, snapshot))),

  log: method(
    { path: bytesShape, since: time.optional(), deleted: z.boolean().default(false) },
    async ({ fs }, { path, since, deleted }, call: Call<Named<Change>[]>) => {
      const { timeline, tables, present } = fs;
      const nowUs = timeline.now();
      const sinceUs = since === undefined ? 0 : sinceOf(fs, since, nowUs);
      requireEverExisted(fs, path);
      const isGone = (change: Change): boolean => change.kind === 'deleted' && !resolvePath(present.view, change.path);
      for (const changes of changeLog(tables, path, sinceUs, nowUs)) {
        await call.send((deleted ? changes.filter(isGone) : changes).map((change) => named(fs, change)));
        await fs.options.clock.breathe();
        call.signal.throwIfAborted();
      }
      return { prunedUntil: prunedUntil(fs, since === undefined ? undefined : sinceUs) };
    },
  ),

  diff: method(
    { path: bytesShape, from: time, to: time.default('now') },
    async ({ fs }, { path, from, to }, call: Call<Difference[]>) => {
      const span = [instantOf(fs, from), instantOf(fs, to)] as const;
      requireEverExisted(fs, path);
      const holds = span.map((timeUs) => fs.timeline.hold(timeUs));
      try {
        await sendAll(call, await diff(fs.tables, path, span, pauseFor(fs, call)));
      } finally {
        for (const letGo of holds) letGo();
      }
    },
  ),

  restore: method(restoreFields, async ({ fs }, { at, ...request }, { uid = request.uid }) => {
    const { undoUs, ...restored } = await restore(fs, { ...request, uid, timeUs: instantOf(fs, at) });
    return { ...restored, undoAt: fs.timeline.name(undoUs) };
  }),

  planRestore: method(restoreFields, async ({ fs }, { at, ...request }, call: Call<Difference[]>) => {
    const { changes, files, bytes, unchanged, cutOff } = previewRestore(fs, { ...request, timeUs: instantOf(fs, at) });
    await sendAll(call, changes);
    return { files, bytes, unchanged, cutOff };
  }),

  /** The events are the names that came back, or in a dry run would. */
  undelete: method(
    { path: bytesShape, since: time.optional(), dryRun: z.boolean().default(false), uid: uidShape },
    async ({ fs }, { path, since, dryRun, uid }, call: Call<UndeletedRow[]>) => {
      const { timeline } = fs;
      if (isSpecialName(splitPath(path)[0] ?? '')) {
        throw new UsageError(`${display(path)} is a special path. Name the path in the present.`);
      }
      fs.editorOf(fs.present);
      const sinceUs = since === undefined ? undefined : sinceOf(fs, since, timeline.now());
      const plan = await planUndelete(fs, { path, sinceUs }, pauseFor(fs, call));
      const done = dryRun ? plan.revivals : await commitUndelete(fs, plan, call.uid ?? uid);
      const rows = done.map((revival) => undeletedRow(fs, revival));
      await sendAll(call, rows);
      return { earlier: plan.earlier, scratch: plan.scratch, taken: plan.revivals.length - done.length, denied: 0 };
    },
  ),

  planPrune: method({ before: time.optional() }, async (service, { before }, call) => {
    const { fs } = service;
    const { timeline } = fs;
    const { beforeUs, warnings } = pruneReach(service, before);
    const horizonUs = Math.max(beforeUs, timeline.horizonUs);
    const snapshots = timeline.snapshots().filter(({ timeUs }) => timeUs < horizonUs).length;
    const span = { since: timeline.name(timeline.horizonUs), oldest: timeline.name(horizonUs) };
    const plan = await planPrune(fs, beforeUs, call.signal);
    return { ...plan, ...span, snapshots, beforeUs, warnings: [...warnings, ...clockProblems(fs)] };
  }),

  /** `agreedUs` is the `beforeUs` of a plan. A relative time moves on while the admin reads that. */
  prune: method(
    { before: time.optional(), wait: z.boolean().default(true), agreedUs: z.int().nonnegative().optional() },
    (service, { before, wait, agreedUs = Infinity }, call: Call<Progress>) => {
      const { fs, jobs } = service;
      const { timeline, hsm } = fs;
      const { beforeUs, warnings } = pruneReach(service, before);
      return jobs.run({ action: 'prune', subject: '.', wait }, call, async ({ signal }) => {
        const inodes = await prune(fs, Math.min(beforeUs, agreedUs), signal);
        await hsm.journal.sync();
        return { inodes, oldest: timeline.name(timeline.horizonUs), warnings };
      });
    },
  ),
};
