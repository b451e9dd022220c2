// What the migrator asks of the daemon.
import { once } from 'node:events';
import { z } from 'zod';
import { must } from '../../base/assert.js';
import type { Bytes } from '../../base/text/names.js';
import { assess } from '../../fs/policy/assess.js';
import { candidates, type CandidatePage } from '../../fs/policy/candidates.js';
import { FILE_ACTIONS } from '../../fs/policy/claims.js';
import { migrateHistory } from '../../fs/policy/history.js';
import { idlePaths } from '../../fs/policy/idle-paths.js';
import { move } from '../../fs/policy/moves.js';
import { policyPort } from '../../fs/policy/port.js';
import { standing } from '../../fs/policy/standing.js';
import { targetShape, type Target } from '../../hsm/index.js';
import type { Call } from '../control/protocol.js';
import type { Progress, Running } from '../jobs.js';
import { assessorOf } from '../protection/assessor.js';
import { bytesShape, method, type Service } from './method.js';
import { sendingPatiently } from './query.js';

/** From varve.toml. The marks are shares of the cache's limit. */
export interface Marks {
  readonly highMark: number;
  readonly lowMark: number;
  readonly maxUnarchivedMs: number;
}

/** What rules are checked against and run with. */
export interface StoreFacts {
  readonly zone: string;
  readonly pools: readonly string[];
  /** Where copies go if a rule does not say, apart from one more in each mirror. */
  readonly target: Target;
  readonly mirrors: readonly string[];
  readonly indexes: readonly { readonly attribute: Bytes; readonly type: string }[];
  readonly marks: Marks;
}

const amount = z.number().min(0);
const inos = z.array(z.int()).readonly();
const claim = z.object({
  where: z.string(),
  action: z.enum(FILE_ACTIONS),
  copies: z.int().min(1),
  failed: z.union([inos, z.literal('all')]),
});
const claims = z.array(claim).readonly();
const names = z.array(bytesShape).readonly();
const freeing = { target: targetShape.optional(), keepHotMs: amount.optional(), goalBytes: amount.optional() };

function factsOf({ fs: { hsm, tables }, config }: Service): StoreFacts {
  const { archive, cache } = config;
  const pools = [...archive.pools, ...Object.keys(config.pools), ...hsm.libraries.all().map(({ pool }) => pool)];
  return {
    zone: config.time_zone,
    pools: [...new Set(pools)],
    target: Array.from({ length: archive.copies }, () => archive.pools),
    mirrors: archive.mirrors,
    indexes: tables.indexes.all().map(({ attribute, kind }) => ({ attribute, type: kind.name })),
    marks: { highMark: cache.high_mark, lowMark: cache.low_mark, maxUnarchivedMs: archive.max_unarchived },
  };
}

/** As a job, it shows in `varve queue` and can be cancelled. */
async function asJob<Result>(
  { jobs }: Service,
  [action, subject]: readonly [string, string],
  call: Call<Progress>,
  work: (running: Running) => Promise<Result>,
): Promise<Result> {
  // The work itself may resolve with nothing.
  const { result } = await jobs.run(
    { action, subject, wait: true },
    call,
    async (running) => [await work(running)] as const,
  );
  return must(result, 'a job that is waited for has a result')[0];
}

export const policyMethods = {
  policyFacts: method({}, factsOf),

  policyStanding: method(
    { seen: z.object({ lastRecordUs: amount, usedBytes: amount }).optional() },
    ({ fs }, { seen }, { signal }) => standing(fs, seen, signal),
  ),

  policyCandidates: method(
    {
      rule: claim,
      above: claims,
      keepHotMs: amount.optional(),
      changed: z.object({ afterUs: amount, also: inos }).optional(),
      unarchived: z.boolean().optional(),
      aheadMs: amount.optional(),
      enough: amount.optional(),
    },
    ({ fs }, request, call: Call<CandidatePage>) =>
      sendingPatiently(fs, call, (signal) => candidates(fs, request, signal)),
  ),

  policyAssess: method({ path: bytesShape, claims }, ({ fs }, { path, claims }) => assess(fs, path, claims)),

  policyIdlePaths: method(
    { conditions: z.array(z.string()).max(1024) },
    ({ fs, mounted }, { conditions }, { signal }) => idlePaths(fs, conditions, mounted?.mountpoint, signal),
  ),

  policyMove: method(
    {
      rule: z.string().max(255),
      bytes: amount,
      action: z.enum(FILE_ACTIONS).exclude(['keep']),
      groups: z.array(z.array(z.tuple([z.int(), z.int()]).readonly()).readonly()).readonly(),
      ...freeing,
    },
    (service, request, call: Call<Progress>) =>
      asJob(service, [request.action, `rule ${request.rule}`], call, (running) => {
        running.setTotal(request.bytes);
        return move(service.fs, request, running);
      }),
  ),

  policyHistory: method({ ...freeing, dryRun: z.boolean().optional() }, (service, request, call: Call<Progress>) =>
    asJob(service, ['migrate', 'history'], call, (running) => migrateHistory(service.fs, request, running)),
  ),

  policySync: method({ target: targetShape.optional() }, (service, { target }, call: Call<Progress>) =>
    asJob(service, ['sync', 'max_unarchived'], call, (running) => {
      running.setTotal(service.fs.hsm.cache.unarchivedBytes);
      return service.fs.hsm.archive.sync({ ...running, target });
    }),
  ),

  policySnapshots: method({ create: names, remove: names }, ({ fs }, { create, remove }) =>
    policyPort(fs).changeSnapshots(create, remove),
  ),

  /** `status` says that a migrator is running for as long as the call lasts. */
  policyPresence: method({}, async ({ fs }, _, { signal }) => {
    const { migrators } = assessorOf(fs);
    migrators.add(signal);
    if (!signal.aborted) await once(signal, 'abort');
    migrators.delete(signal);
  }),

  /** `status` shows the text for as long as the call lasts, so a migrator that is killed leaves no stale notice. */
  policyNotice: method({ text: z.string().max(65_536) }, async ({ notices }, { text }, { signal }) => {
    const key = `migrator ${text}`;
    notices.set(key, text);
    if (!signal.aborted) await once(signal, 'abort');
    notices.delete(key);
  }),
};
