// Plans a purge, and takes a path's past out of the catalog. `finish.ts` then takes the bytes off the media.
import { Failure } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import type { Op } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { Pace } from '../pruning/pace.js';
import { Account, type Lists } from './account.js';
import { heirsOf } from './heirs.js';
import type { ForgettingOp } from './ops.js';
import { namingsOf, spanOf, type Span } from './past.js';
import { Paths } from './paths.js';
import { scopeOf, type Member } from './scope.js';
import { lossOf, verdictOn, type Loss, type Verdict } from './verdict.js';

/** What one inode costs, in rows. */
const INODE_WEIGHT = 20;

export interface PurgeRequest {
  readonly path: Bytes;
  /** The `untilUs` of a plan that was agreed to. Later changes are left alone. */
  readonly untilUs?: number | undefined;
  /** The admin's word that nothing of what is purged was written before this instant. */
  readonly writtenSinceUs?: number | undefined;
  /** Goes on although no kept history knows the path, to clear the media of what pruning has left there. */
  readonly force?: boolean | undefined;
}

export interface PurgePlan extends Lists {
  readonly untilUs: number;
  /** The files and directories that lose some of their past. */
  readonly files: number;
  readonly versions: number;
  /** The data that nothing else refers to. */
  readonly bytes: number;
  /** The data that was overwritten in place, and is zeroed in the slices that stay. */
  readonly overwrittenBytes: number;
  readonly snapshots: Bytes[];
  /** Media that were last written before this hold none of it. Undefined if none can hold anything. */
  readonly sinceUs: number | undefined;
}

function timesOf({ spans, names }: Verdict): Span[] {
  return [...spans, ...names.map(spanOf)];
}

function losesAt({ tables }: FileSystem, verdict: Verdict, timeUs: number): boolean {
  const within = timesOf(verdict).some(([fromUs, toUs]) => fromUs <= timeUs && timeUs < toUs);
  return within && tables.inodes.at(verdict.ino, timeUs) !== undefined;
}

/** Throws if a program or a transaction would lose something from under it. */
function requireUnused(fs: FileSystem, paths: Paths, verdict: Verdict): void {
  const { openFiles, timeline, transactions, present } = fs;
  const { ino, gone } = verdict;
  const refuse = (cause: string): never => {
    throw new Failure(`${paths.lastOf(ino).map(display).join(', ')} cannot be purged yet: ${cause}, and try again.`);
  };
  if (gone && openFiles.isOpen(present, ino))
    refuse('it is deleted, but a program still has it open. End that program');
  if (timeline.treesInUse().some((tree) => openFiles.isOpen(tree, ino) && losesAt(fs, verdict, tree.timeUs))) {
    refuse('a program has an earlier version of it open. End that program');
  }
  const transaction = transactions.list().find(({ startedUs }) => losesAt(fs, verdict, startedUs));
  if (transaction) refuse(`the open transaction ${transaction.id} still shows an earlier version. Commit or abort it`);
}

function lossIn({ tables, hsm }: FileSystem, verdict: Verdict): Loss {
  return lossOf(tables, verdict, (slice) => hsm.data.get(slice)?.length);
}

function versionsIn({ tables }: FileSystem, { ino, spans, gone }: Verdict): number {
  const sql =
    'SELECT count(DISTINCT version) FROM changes WHERE ino = ? AND version >= ? AND version < ? AND version > 0';
  return Math.max(
    Number(gone),
    spans.reduce((sum, span) => sum + tables.catalog.number(sql, ino, ...span), 0),
  );
}

async function survey(fs: FileSystem, request: PurgeRequest, pace: Pace): Promise<[PurgePlan, Member[]]> {
  const { tables, timeline, hsm } = fs;
  const { catalog, counters } = tables;
  const { path, writtenSinceUs, force } = request;
  const untilUs = Math.min(request.untilUs ?? Infinity, timeline.now());
  const { members, departed } = await scopeOf(tables, path, untilUs, pace);
  if (members.length + departed.length === 0 && !force) {
    throw new Failure(
      `${display(path)} does not exist, and the history that is kept knows nothing of it. ` +
        'If it has been pruned, --force clears the media of all that pruning has left on them.',
    );
  }
  const paths = new Paths(tables);
  const account = new Account(fs, paths, path, untilUs, members);
  const snapshots = new Set<Bytes>();
  const sharers = new Set<number>();
  const within = new Set<number>();
  /** For the slices that several windows refer to, how many of those would still do so. */
  const left = new Map<number, number>();
  /** Slices of which a file loses some bytes, while another refers to them too. */
  const inPart = new Set<number>();
  const named = timeline.snapshots();
  let [files, versions, bytes, overwrittenBytes, firstUs] = [0, 0, 0, 0, Infinity];
  for (const ino of departed) {
    account.leave(ino);
    await pace.spend(INODE_WEIGHT);
  }
  for (const member of members) {
    const verdict = verdictOn(tables, member, untilUs);
    const { ino, elsewhere, ops } = verdict;
    const { dropped, partial, overwritten } = lossIn(fs, verdict);
    await pace.spend(INODE_WEIGHT + dropped.length);
    account.add(member, verdict);
    if (!elsewhere) within.add(ino);
    if (ops.length === 0 && partial.length === 0) continue;
    requireUnused(fs, paths, verdict);
    if (ops.length > 0) files++;
    if (!member.isDirectory) versions += versionsIn(fs, verdict);
    firstUs = Math.min(firstUs, tables.inodes.latest(ino)?.createdUs ?? 0);
    for (const { name, timeUs } of named) {
      if (losesAt(fs, verdict, timeUs) && namingsOf(tables, ino, [timeUs, timeUs + 1]).length > 0) snapshots.add(name);
    }
    for (const [id, length] of overwritten) {
      const others = catalog.column('SELECT DISTINCT ino FROM refs WHERE slice = ? AND ino != ?', id, ino);
      if (others.length === 0) overwrittenBytes += length;
      else if (length > 0) inPart.add(id);
    }
    for (const id of dropped) {
      const refs = left.get(id) ?? catalog.number('SELECT count(*) FROM refs WHERE slice = ?', id);
      const slice = hsm.data.get(id);
      firstUs = Math.min(firstUs, slice?.bornUs ?? 0);
      left.delete(id);
      if (refs > 1) left.set(id, refs - 1);
      else bytes += slice?.length ?? 0;
    }
  }
  for (const id of new Set([...left.keys(), ...inPart])) {
    for (const ino of catalog.column('SELECT DISTINCT ino FROM refs WHERE slice = ?', id)) {
      if (!within.has(ino) || (left.has(id) && fs.advisor.currentUsers(id).includes(ino))) sharers.add(ino);
    }
    await pace.spend(1);
  }
  for (const ino of sharers) {
    account.share(ino);
    await pace.spend(INODE_WEIGHT);
  }
  // Once anything has been pruned, the path may have had a past of which the catalog knows nothing, and the media do.
  const pruned = counters.horizonUs > counters.createdUs || counters.thinnedUs > 0 || force === true;
  const sinceUs = Math.min(firstUs, pruned ? (writtenSinceUs ?? 0) : Infinity);
  const plan = { untilUs, files, versions, bytes, overwrittenBytes, ...account.lists(), snapshots: [...snapshots] };
  return [{ ...plan, sinceUs: sinceUs === Infinity ? undefined : sinceUs }, members];
}

/** It rejects as the purge would, and changes nothing. */
export async function planPurge(fs: FileSystem, request: PurgeRequest, signal?: AbortSignal): Promise<PurgePlan> {
  const pace = new Pace(fs.options.clock, signal);
  const [plan] = await fs.timeline.pruning.take(() => survey(fs, request, pace), signal);
  return plan;
}

/**
 * Each inode goes in one record, and directories go last. So the store is whole at every step, and running an
 * interrupted purge again finds what is left.
 */
export function purge(
  fs: FileSystem,
  request: PurgeRequest,
  signal?: AbortSignal,
  stepRows?: number,
): Promise<PurgePlan> {
  const { hsm, tables, timeline } = fs;
  const pace = new Pace(fs.options.clock, signal, stepRows);
  return timeline.pruning.take(async () => {
    await hsm.gate.allowPrune();
    const [plan, members] = await survey(fs, request, pace);
    const { untilUs, sinceUs } = plan;
    if (sinceUs === undefined) return plan;
    const paths = new Paths(tables);
    const commit = (ops: readonly Op[], slices: readonly number[], timeUs: number): void => {
      const marks = hsm.gate.purges.opsFor(sinceUs, slices);
      hsm.journal.commit([...ops, ['forgot', 1] satisfies ForgettingOp, ...marks], 0, timeUs);
    };
    commit([], [], hsm.journal.settle());
    for (const member of members) {
      const timeUs = hsm.journal.settle();
      const verdict = verdictOn(tables, member, untilUs);
      const { dropped, partial } = lossIn(fs, verdict);
      if (verdict.ops.length > 0 || partial.length > 0) {
        requireUnused(fs, paths, verdict);
        const isShared = (id: number): boolean =>
          tables.catalog.number('SELECT count(*) FROM refs WHERE slice = ?', id) > 1;
        const remnants: ForgettingOp = ['remnant', [...partial, ...dropped.filter(isShared)], 1];
        const heirs = hsm.gate.heirOps(verdict.spans.length > 0 ? heirsOf(fs, member.ino, paths) : []);
        commit([...heirs, ...verdict.ops, remnants], dropped, timeUs);
      }
      await pace.spend(INODE_WEIGHT + dropped.length);
    }
    await hsm.journal.sync();
    return plan;
  }, signal);
}
