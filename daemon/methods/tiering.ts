// The control methods that move files between tiers and report where they are.
import { z } from 'zod';
import { Failure, messageOf, UsageError } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import { Move, MOVE_ACTIONS, type MoveReport, type MoveRequest } from '../../fs/tiering/move.js';
import { isPinned } from '../../fs/tiering/pins.js';
import { select, type Refusal } from '../../fs/tiering/selection.js';
import { stateOf, type State } from '../../fs/tiering/state.js';
import { isOnline } from '../../hsm/index.js';
import { targetOf } from '../config.js';
import type { Call } from '../control/protocol.js';
import type { Outcome, Progress } from '../jobs.js';
import { assessorOf } from '../protection/assessor.js';
import { SavedRecall } from '../saved-recalls.js';
import { listRequests, needRows } from '../status/queue.js';
import { saveSettings } from '../store/saved-settings.js';
import { bytesShape, method, type Service } from './method.js';

export interface StateRow {
  readonly path: Bytes;
  /** The index of the named path that led here. */
  readonly origin: number;
  readonly state: State;
  readonly size_bytes: number;
  readonly online_bytes: number;
  readonly copies: number;
  readonly pinned: boolean;
  readonly tapes: readonly string[];
  /** Those of `tapes` that are exported. */
  readonly offline_tapes: readonly string[];
}

const ROWS_PER_EVENT = 500;

const moveFields = {
  action: z.enum(MOVE_ACTIONS),
  paths: z.array(bytesShape),
  range: z.tuple([z.int().min(0), z.int().min(0)]).optional(),
  inOrder: z.boolean().default(false),
  pools: z.array(z.string()).min(1).optional(),
  copies: z.int().min(1).max(8).optional(),
};

type MoveParams = z.output<z.ZodObject<typeof moveFields>>;

function moveOf({ fs, config }: Service, params: MoveParams, uid?: number): Move {
  const known = new Set([...Object.keys(config.pools), ...fs.hsm.libraries.all().map(({ pool }) => pool)]);
  if (params.pools?.every((pool) => !known.has(pool))) {
    throw new UsageError(`There is no pool ${params.pools.join(' or ')}. The pools are: ${[...known].join(', ')}.`);
  }
  const adopted = params.pools?.find((pool) => config.pools[pool]?.adopted);
  if (adopted !== undefined) throw new UsageError(`Pool ${adopted} is an adopted archive, which is only read.`);
  return new Move(fs, { ...params, uid, target: targetOf(config, params) } satisfies MoveRequest);
}

function startMove(
  service: Service,
  params: MoveParams,
  wait: boolean,
  call: Call<Progress>,
  saved: SavedRecall,
): Promise<Outcome<MoveReport>> {
  const { action, paths } = params;
  const uid = 'uid' in call && typeof call.uid === 'number' ? call.uid : undefined;
  const move = moveOf(service, params, uid);
  const subject = (display(paths[0] ?? '') || '.') + (paths.length > 1 ? ` and ${paths.length - 1} more` : '');
  return service.jobs.run({ action, subject, wait }, call, (running) =>
    action === 'recall' || action === 'pin'
      ? saved.run(() => moveOf(service, params, uid), subject, running)
      : move.run(running),
  );
}

/** Starts a job for each recall that the last mount left waiting for restores. It never keeps a store from mounting. */
export function resumeRecalls(service: Service): void {
  const call = { signal: new AbortController().signal, send: () => Promise.resolve() };
  try {
    for (const saved of SavedRecall.all(service)) {
      const params = z.object({ ...moveFields, action: z.enum(['recall', 'pin']) }).safeParse(saved.request).data;
      if (params) void startMove(service, params, false, call, saved);
      else saved.forget();
    }
  } catch (error) {
    service.fs.options.log.warn({ cause: messageOf(error) }, 'cannot take up the recalls of the last mount');
  }
}

export const tieringMethods = {
  state: method({ paths: z.array(bytesShape) }, async ({ fs }, { paths }, call: Call<StateRow[]>) => {
    const failures: Refusal[] = [];
    const rows: StateRow[] = [];
    const offline = new Set(fs.hsm.libraries.all().flatMap((some) => (isOnline(some) ? [] : [some.label])));
    for await (const { path, origin, tree, inode } of select(fs, paths, (some) => failures.push(some), call.signal)) {
      const { state, onlineBytes, copies, cartridges: tapes } = stateOf(fs.locations, tree.view, inode);
      const pinned = tree === fs.present && isPinned(fs, inode.ino);
      const sizes = { size_bytes: inode.size, online_bytes: onlineBytes };
      rows.push({
        path,
        origin,
        state,
        ...sizes,
        copies,
        pinned,
        tapes,
        offline_tapes: tapes.filter((tape) => offline.has(tape)),
      });
      if (rows.length === ROWS_PER_EVENT) await call.send(rows.splice(0));
    }
    await call.send(rows);
    return { failures };
  }),

  planMove: method(moveFields, (service, params, { signal }) => moveOf(service, params).plan(signal)),

  move: method(
    { ...moveFields, wait: z.boolean().default(true) },
    (service, { wait, ...params }, call: Call<Progress>) =>
      startMove(service, params, wait, call, new SavedRecall(service, params)),
  ),

  planSync: method({}, async ({ fs: { hsm, writes } }, _, { signal }) => {
    writes.settle();
    const adopted = (await hsm.copies.count(Infinity, signal))?.shortage.adopted.values() ?? [];
    const bytes = [...adopted].reduce((sum, some) => sum + some, hsm.cache.unarchivedBytes);
    const writing = hsm.archive.estimateSync();
    // Restoring what was adopted from cold storage outweighs all else.
    const reading = await hsm.pools.estimate('take in', signal);
    return { bytes, ...writing, ...(reading.charges?.restores ? { ...reading, tapes: writing.tapes } : {}) };
  }),

  sync: method({ wait: z.boolean().default(true) }, (service, { wait }, call: Call<Progress>) =>
    service.jobs.run({ action: 'sync', subject: '.', wait }, call, async (running) => {
      const { fs } = service;
      const { hsm, timeline } = fs;
      const bytes = hsm.cache.unarchivedBytes;
      running.setTotal(bytes);
      try {
        saveSettings(service);
      } catch (error) {
        // The data must go all the same.
        fs.options.log.warn({ cause: messageOf(error) }, 'cannot save the settings');
      }
      await hsm.archive.sync(running);
      const mended = await hsm.copies.mend(undefined, { signal: running.signal });
      await hsm.pools.takeIn(undefined, running).catch((error: unknown) => {
        running.signal.throwIfAborted();
        if (!(error instanceof Failure)) throw error;
        mended.problems.add(`Some adopted data was not copied in. ${error.message}`);
      });
      const { shortage, loss } = await assessorOf(fs).assess();
      return {
        bytes,
        archived_through: timeline.name(hsm.archive.throughUs),
        repaired_segments: mended.segments,
        under_copied_bytes: shortage?.bytes ?? 0,
        lost_files: loss?.files ?? 0,
        problems: [...mended.problems],
      };
    }),
  ),

  queue: method({}, ({ fs, jobs }) => ({
    jobs: jobs.list(),
    requests: listRequests([...fs.options.devices, ...fs.hsm.pools.sources()]),
    needs: needRows([...fs.options.devices, ...fs.hsm.pools.sources()]),
  })),

  cancel: method({ job: z.int() }, ({ jobs }, { job }) => jobs.cancel(job)),
};
