// The calls that change something. Each can first say what it would do.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { ownUid } from '../base/own-ids.js';
import { joinPath, type Bytes } from '../base/text/names.js';
import { formatSize } from '../base/text/units.js';
import type { Difference } from '../fs/history/diff.js';
import { pageCall, pathShape, timeShape, type Context } from './call.js';
import { Refusal } from './refusal.js';

/** A restore is one step, in which the mount serves nothing else. */
const MOST_RESTORED = { names: 5000, bytes: 64 * 2 ** 30 };
const MOST_SHOWN = 200;

/** Without `at` it is an undelete, which brings back what was last there and replaces nothing. */
const returning = z.object({ path: pathShape, at: timeShape.optional(), destination: pathShape.optional() });
type Return = z.output<typeof returning>;

/** Returns whether there is anything at the path. */
async function requireSmall({ client, signal }: Context, path: Bytes, at?: string): Promise<boolean> {
  const bulk = await client.call('bulk', { path, at, mostNames: MOST_RESTORED.names + 1 }, { signal });
  if (!bulk || (bulk.names <= MOST_RESTORED.names && bulk.bytes <= MOST_RESTORED.bytes)) return bulk !== null;
  const most = `${MOST_RESTORED.names.toLocaleString('en-US')} names or ${formatSize(MOST_RESTORED.bytes)}`;
  throw new Refusal(413, `That concerns more than ${most}. Restore less at a time, or use \`varve restore\`.`);
}

function restoring({ path, destination }: Return, at: string) {
  return { path, at, destination: destination ?? path, force: destination === undefined, uid: ownUid() };
}

async function planReturn(context: Context, wanted: Return) {
  const { client, signal } = context;
  const { path, at, destination = path } = wanted;
  const changes: Difference[] = [];
  const counts = { created: 0, changed: 0, renamed: 0, deleted: 0 };
  const hash = createHash('sha256').update(JSON.stringify([path, at, destination]));
  const add = (change: Difference): void => {
    hash.update(JSON.stringify([change.kind, change.path]));
    // What is to be replaced or removed must not be crowded out by what is added.
    if (counts[change.kind]++ < MOST_SHOWN) changes.push(change);
  };
  let leftOut = 0;
  if (at === undefined) {
    const { earlier, denied } = await client.call(
      'undelete',
      { path, dryRun: true, uid: ownUid() },
      {
        signal,
        onEvent: (rows) => rows.forEach(({ path, type }) => add({ kind: 'created', path, type, from: undefined })),
      },
    );
    leftOut = earlier + denied;
  } else {
    if (!(await requireSmall(context, path, at))) {
      throw new Refusal(422, 'At that instant there was no such file or directory, or it is closed to you.');
    }
    await requireSmall(context, destination);
    await client.call('planRestore', restoring(wanted, at), { signal, onEvent: (rows) => rows.forEach(add) });
  }
  return { changes, counts, leftOut, seal: hash.digest('hex') };
}

async function recalling({ client, signal }: Context, path: Bytes, at: string | undefined) {
  // The name of a snapshot, or a time with slashes, would not do in a path.
  const { at: instant } = await client.call('bearings', { at }, { signal });
  return { action: 'recall' as const, paths: [instant ? joinPath(`.at/${instant.time}`, path) : path] };
}

const place = { path: pathShape, at: timeShape.optional() };

export const changingCalls = {
  planRestore: pageCall(returning.shape, planReturn),

  /** `seal` is that of the plan which the user saw. */
  restore: pageCall({ ...returning.shape, seal: z.string().max(64) }, async (context, { seal, ...wanted }) => {
    if ((await planReturn(context, wanted)).seal !== seal) {
      throw new Refusal(409, 'The files have changed since that was shown. Nothing was restored. Look at it again.');
    }
    // From here on it is carried through, even if the browser goes.
    const { client } = context;
    if (wanted.at === undefined) {
      await client.call('undelete', { path: wanted.path, uid: ownUid() });
      return { undoAt: null, cutOff: 0 };
    }
    const { undoAt, cutOff } = await client.call('restore', restoring(wanted, wanted.at));
    return { undoAt, cutOff };
  }),

  planRecall: pageCall(place, async (context, { path, at }) => {
    const { client, signal } = context;
    const plan = await client.call('planMove', await recalling(context, path, at), { signal });
    const away = await client.call('tapesAway', { tapes: plan.tapes.slice(0, MOST_SHOWN) }, { signal });
    return { ...plan, failures: plan.failures.slice(0, 1), away };
  }),

  /** It starts a job, which the overview shows and can cancel. */
  recall: pageCall(place, async (context, { path, at }) => {
    const { job } = await context.client.call('move', { ...(await recalling(context, path, at)), wait: false });
    return { job };
  }),

  cancel: pageCall({ job: z.int() }, ({ client }, { job }) => client.call('cancel', { job })),
};
