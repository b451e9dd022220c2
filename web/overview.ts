// The state of the store, for a page that asks every few seconds.
import type { Client } from '../daemon/methods/index.js';
import type { PoolRow } from '../daemon/pools/list.js';
import { withUserNames } from '../daemon/status/queue.js';
import { pageCall } from './call.js';

const MOST_ROWS = 200;
/** Listing pools measures them, and asks each library whether it is there. S3 charges for that. */
const POOLS_MS = { usual: 5000, paid: 60_000, perMsTaken: 50 };

let pools: { rows: Promise<PoolRow[]>; untilMs: number } | undefined;

function poolsOf(client: Client): Promise<PoolRow[]> {
  const startMs = performance.now();
  if (pools && startMs < pools.untilMs) return pools.rows;
  const asked = (pools = { rows: client.call('poolList', {}), untilMs: Infinity });
  asked.rows.then(
    (rows) => {
      const leastMs = rows.some(({ library }) => library?.startsWith('s3:')) ? POOLS_MS.paid : POOLS_MS.usual;
      asked.untilMs = performance.now() + Math.max(leastMs, POOLS_MS.perMsTaken * (performance.now() - startMs));
    },
    () => (asked.untilMs = 0),
  );
  return asked.rows;
}

export const overviewCalls = {
  status: pageCall({}, ({ client, signal }) => client.call('status', {}, { signal })),

  /** Apart from the rest, which must stay current while a share keeps this waiting. */
  pools: pageCall({}, ({ client }) => poolsOf(client)),

  shelf: pageCall({}, async ({ client, signal }) => {
    const all = await client.call('shelf', {}, { signal });
    const inUseFirst = all.toSorted((a, b) => Number(a.used_bytes === 0) - Number(b.used_bytes === 0));
    return { cartridges: inUseFirst.slice(0, MOST_ROWS), total: all.length };
  }),

  queue: pageCall({}, async ({ client, signal }) => {
    const { jobs, requests, needs } = await client.call('queue', {}, { signal });
    const first = requests.slice(0, MOST_ROWS).map((request) => ({ ...request, askers: [] }));
    return { jobs, requests: await withUserNames(first), waiting: requests.length, needs };
  }),
};
