// All that an ordinary user can ask of the daemon. A method that is not named here is the admin's.
import { z } from 'zod';
import { firstOf } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { display, splitPath } from '../../base/text/names.js';
import { visibleDiff } from '../../fs/access/diff.js';
import { visibleChanges } from '../../fs/access/log.js';
import { previewRestoreFor, restoreFor } from '../../fs/access/restore.js';
import { absentOrClosed, Rights, type User } from '../../fs/access/rights.js';
import { scoped, type Errand } from '../../fs/access/scope.js';
import { planUndeleteFor, undeleteFor } from '../../fs/access/undelete.js';
import { UsersUsage } from '../../fs/access/usage.js';
import type { FileSystem } from '../../fs/file-system.js';
import { SEARCH } from '../../fs/history/access.js';
import { ROOT_INO } from '../../fs/inode.js';
import { usageOf } from '../../fs/retention/usage.js';
import { isSpecialName } from '../../fs/special/names.js';
import { requireInode } from '../../fs/tree.js';
import { browseMethods } from '../methods/browse.js';
import { historyMethods, instantOf, prunedUntil, sendAll, sinceOf, undeletedRow } from '../methods/history.js';
import { dispatch, type EventOf, type MethodName, type ResultOf } from '../methods/index.js';
import { bytesShape, type Service } from '../methods/method.js';
import { queryMethods } from '../methods/query.js';
import { tieringMethods } from '../methods/tiering.js';
import type { OwnedJobs, UsersCall } from './jobs.js';
import type { UserLimits } from './limits.js';
import type { Pace } from './pace.js';

export type UsersService = Service & { readonly jobs: OwnedJobs };

export interface Visitor {
  readonly service: UsersService;
  readonly user: User;
  readonly pace: Pace;
}

/** One call. Its signal also ends at the limit of time. */
interface Visit extends Visitor, Errand {
  readonly call: UsersCall<unknown>;
}

type Handlers = {
  readonly [Name in MethodName]?: (visit: Visit, params: unknown) => ResultOf<Name> | Promise<ResultOf<Name>>;
};

const ALLOWED = 'state, log, diff, find, du, recall, restore, undelete, queue, cancel and web';

function adminOnly(): Failure {
  return new Failure(`Only root and the owner of the store may do that. Other users can run ${ALLOWED}.`);
}

function parse<Shape extends z.ZodType>(shape: Shape, params: unknown): z.output<Shape> {
  const { data, error } = shape.safeParse(params);
  if (error) throw new UsageError(`${firstOf(error.issues).path.join('.')}: ${firstOf(error.issues).message}`);
  return data;
}

function theirPart({ service, user, pace }: Visit, keepsFiles = false): FileSystem {
  return scoped(service.fs, { user, keepsFiles, isDue: () => pace.isDue(), breathe: () => pace.turn(user.uid) });
}

/**
 * Runs one of the admin's methods on a file system that shows only what the user can reach. It has no `mounted`, so it
 * keeps nothing in the store that a later mount would take up with the admin's rights.
 */
function onTheirPart<Name extends MethodName>(visit: Visit, name: Name, params: object): Promise<ResultOf<Name>> {
  const fs = theirPart(visit, name === 'move' || name === 'planMove');
  const narrowed: Service = { ...visit.service, fs, notices: new Map(), mounted: undefined };
  return dispatch(narrowed, name, params, visit.call) as Promise<ResultOf<Name>>;
}

/** The length is checked first, as a long list of wrong items would take long to find fault with. */
function requireFewPaths({ paths: most }: UserLimits, params: unknown): void {
  const { paths } = parse(z.object({ paths: z.unknown() }), params);
  if (Array.isArray(paths) && paths.length > most) throw new UsageError(`A user may name ${most} paths at a time.`);
}

/** Fields are picked by name, so that one which the admin's method gains is not the users' by default. */
const recallShape = tieringMethods.move.params.pick({
  action: true,
  paths: true,
  range: true,
  inOrder: true,
  wait: true,
});
const findFields = {
  path: true,
  where: true,
  at: true,
  order: true,
  reverse: true,
  limit: true,
  nearest: true,
  similar: true,
} as const;
const restoreShape = historyMethods.restore.params.pick({ path: true, at: true, destination: true, force: true });
const undeleteShape = historyMethods.undelete.params.pick({ path: true, since: true, dryRun: true });

function recall<Name extends 'move' | 'planMove'>(name: Name) {
  return (visit: Visit, params: unknown): Promise<ResultOf<Name>> => {
    requireFewPaths(visit.call.limits, params);
    const request = parse(recallShape, params);
    if (request.action !== 'recall') throw adminOnly();
    if (visit.service.fs.options.recallRules?.refusedUsers.has(visit.user.uid)) {
      throw new Failure('You may not recall files: recalls.refuse_users lists you. Ask the admin.');
    }
    return onTheirPart({ ...visit, call: { ...visit.call, inOrder: request.inOrder } }, name, request);
  };
}

function search<Name extends 'find' | 'findTotals'>(name: Name, shape: z.ZodType<{ where: string }>) {
  return (visit: Visit, params: unknown): Promise<ResultOf<Name>> => {
    const request = parse(shape, params);
    const most = visit.call.limits.expressionLength;
    if (request.where.length > most) throw new UsageError(`A user's expression may have ${most} characters.`);
    return onTheirPart(visit, name, request);
  };
}

const usageShape = z.object({ path: bytesShape, by: z.enum(['directory', 'owner']).default('directory') });

/** `du`, given what adds the files up. */
function usage<Rows>(
  sum: (fs: FileSystem, request: z.output<typeof usageShape> & { filter: UsersUsage; signal: AbortSignal }) => Rows,
): (visit: Visit, params: unknown) => Rows {
  return (visit, params) => {
    const request = parse(usageShape, params);
    const filter = new UsersUsage(visit.service.fs.tables, visit.user, request.path);
    return sum(theirPart(visit), { ...request, filter, signal: visit.call.signal });
  };
}

/** They read the tree only through a `Sight`, which holds them to the user's rights. */
const browsing = Object.keys(browseMethods).map((name) => [
  name,
  (visit: Visit, params: unknown) => onTheirPart(visit, name as MethodName, parse(z.looseObject({}), params)),
]);

const handlers: Handlers = {
  ...(Object.fromEntries(browsing) as Handlers),
  state(visit, params) {
    requireFewPaths(visit.call.limits, params);
    return onTheirPart(visit, 'state', parse(tieringMethods.state.params.pick({ paths: true }), params));
  },
  du: usage(usageOf),
  move: recall('move'),
  planMove: recall('planMove'),
  find: search('find', queryMethods.find.params.pick({ ...findFields, details: true })),
  findTotals: search('findTotals', queryMethods.findTotals.params.pick({ ...findFields, by: true })),

  async log(visit, params) {
    const { path, since, deleted } = parse(historyMethods.log.params, params);
    const { fs } = visit.service;
    const nowUs = fs.timeline.now();
    const sinceUs = since === undefined ? undefined : sinceOf(fs, since, nowUs);
    const present = new Rights(visit.user, fs.present.view);
    let isKnown = since !== undefined || present.find(path) !== undefined;
    for await (const changes of visibleChanges(fs.tables, visit, path, [sinceUs ?? 0, nowUs])) {
      isKnown = true;
      const shown: EventOf<'log'> = [];
      for (const change of changes) {
        if (deleted && (change.kind !== 'deleted' || present.find(change.path))) continue;
        shown.push({ ...change, time: fs.timeline.name(change.timeUs) });
        await visit.pause();
      }
      await sendAll(visit.call, shown);
    }
    if (!isKnown) throw absentOrClosed();
    return { prunedUntil: prunedUntil(fs, sinceUs) };
  },

  async diff(visit, params) {
    const { path, from, to } = parse(historyMethods.diff.params, params);
    const { fs } = visit.service;
    const span = [instantOf(fs, from), instantOf(fs, to)] as const;
    const holds = span.map((timeUs) => fs.timeline.hold(timeUs));
    try {
      await sendAll(visit.call, await visibleDiff(fs.tables, visit, path, span));
    } finally {
      for (const letGo of holds) letGo();
    }
  },

  async restore(visit, params) {
    const { at, ...request } = parse(restoreShape, params);
    const { fs } = visit.service;
    const { undoUs, ...restored } = await restoreFor(fs, visit, { ...request, timeUs: instantOf(fs, at) });
    return { ...restored, undoAt: fs.timeline.name(undoUs) };
  },

  async planRestore(visit, params) {
    const { at, ...request } = parse(restoreShape, params);
    const { fs } = visit.service;
    const { changes, ...amounts } = await previewRestoreFor(fs, visit, { ...request, timeUs: instantOf(fs, at) });
    await sendAll(visit.call, changes);
    return amounts;
  },

  async undelete(visit, params) {
    const { path, since, dryRun } = parse(undeleteShape, params);
    const { fs } = visit.service;
    if (isSpecialName(splitPath(path)[0] ?? '')) {
      throw new UsageError(`${display(path)} is a special path. Name the path in the present.`);
    }
    fs.editorOf(fs.present);
    const sinceUs = since === undefined ? undefined : sinceOf(fs, since, fs.timeline.now());
    const plan = await planUndeleteFor(fs, visit, { path, sinceUs });
    let taken = plan.batches.flat().length;
    let copied = 0;
    for await (const done of dryRun ? plan.batches : undeleteFor(fs, visit, plan)) {
      taken -= done.length;
      copied += done.filter(({ inode }) => inode.uid !== visit.user.uid).length;
      await sendAll(
        visit.call,
        done.map((revival) => undeletedRow(fs, revival)),
      );
    }
    return { earlier: plan.earlier, scratch: plan.scratch, taken, denied: plan.denied, copied };
  },

  // A request for a drive serves all who want its data, and would tell of their files.
  queue: ({ service, user }) => ({ jobs: service.jobs.ofUsers(user.uid), requests: [], needs: [], ownJobsOnly: true }),

  cancel: ({ service, user }, params) =>
    service.jobs.cancelOwn(user.uid, parse(tieringMethods.cancel.params, params).job),
};

export async function dispatchForUser(
  visitor: Visitor,
  name: string,
  params: unknown,
  call: UsersCall<unknown>,
): Promise<unknown> {
  const handler = Object.hasOwn(handlers, name) ? handlers[name as MethodName] : undefined;
  if (!handler) throw adminOnly();
  const { service, user, pace } = visitor;
  const { present, options } = service.fs;
  // The special paths lie behind the root too.
  if (!new Rights(user, present.view).may(requireInode(present.view, ROOT_INO), SEARCH)) throw absentOrClosed();
  const overdue = new AbortController();
  const tooLong = (): void =>
    overdue.abort(new Failure("That takes longer than a user's command may. Name less at a time."));
  const waitsForMedia = name === 'move' || name === 'contents';
  const stopTimer = waitsForMedia ? undefined : options.clock.after(call.limits.callMs, tooLong);
  const signal = AbortSignal.any([call.signal, overdue.signal]);
  const errand: Errand = {
    user,
    async pause() {
      if (pace.isDue()) await pace.turn(user.uid);
      signal.throwIfAborted();
    },
    alone: (step) => pace.alone(step, signal),
  };
  try {
    return await handler({ ...visitor, ...errand, call: { ...call, signal } }, params);
  } finally {
    stopTimer?.();
  }
}
