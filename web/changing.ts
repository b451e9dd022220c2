// The calls that change something. Each can first say what it would do.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { ownUid } from '../base/own-ids.js';
import { joinPath, splitLast, type Bytes } from '../base/text/names.js';
import { formatSize } from '../base/text/units.js';
import type { Permissions, Regrant } from '../fs/browse/stakes.js';
import type { Difference } from '../fs/history/diff.js';
import { accountName, pageCall, pathShape, timeShape, type Context } from './call.js';
import { Refusal } from './refusal.js';

/** A restore is one step, in which the mount serves nothing else. */
const MOST_RESTORED = { names: 5000, bytes: 64 * 2 ** 30 };
const MOST_SHOWN = 200;
const MOST_COPIES = 100;
const NAME_BYTES = 255;

const returning = z.object({
  path: pathShape,
  /** Without it this is an undelete, which brings back what was last there and replaces nothing. */
  at: timeShape.optional(),
  /** `at` names a version, which is wanted as it last stood. */
  isVersion: z.boolean().default(false),
  /** Keeps both: the file comes back beside itself, with this in its name. */
  label: z
    .string()
    .regex(/^[\w .-]{1,32}$/)
    .optional(),
});
type Return = z.output<typeof returning>;

/** Returns whether there is anything at the path. */
async function requireSmall({ client, signal }: Context, path: Bytes, at?: string): Promise<boolean> {
  const bulk = await client.call('bulk', { path, at, mostNames: MOST_RESTORED.names + 1 }, { signal });
  if (!bulk || (bulk.names <= MOST_RESTORED.names && bulk.bytes <= MOST_RESTORED.bytes)) return bulk !== null;
  const most = `${MOST_RESTORED.names.toLocaleString('en-US')} names or ${formatSize(MOST_RESTORED.bytes)}`;
  throw new Refusal(413, `That concerns more than ${most}. Restore less at a time, or use \`varve restore\`.`);
}

/** `notes.txt` becomes `notes (LABEL).txt`, or `notes (LABEL, 2).txt` if that is taken. */
async function freePathBeside({ client, signal }: Context, path: Bytes, label: string): Promise<Bytes> {
  const [directory, name] = splitLast(path);
  const extension = /(?<=.)\.\w{1,16}$/s.exec(name)?.[0] ?? '';
  for (let copy = 1; copy <= MOST_COPIES; copy++) {
    const ending = ` (${label}${copy > 1 ? `, ${copy}` : ''})${extension}`;
    let end = Math.min(name.length - extension.length, NAME_BYTES - ending.length);
    // A cut must not split a character.
    while (end > 0 && /[\x80-\xbf]/.test(name.charAt(end))) end--;
    const beside = joinPath(directory, name.slice(0, end) + ending);
    if (!(await client.call('bulk', { path: beside, mostNames: 1 }, { signal }))) return beside;
  }
  throw new Refusal(422, `It has been restored beside itself ${MOST_COPIES} times. Rename or remove one of those.`);
}

/** Undefined for an undelete. */
async function requestOf(context: Context, { path, at, isVersion, label }: Return) {
  if (at === undefined) return undefined;
  return {
    path,
    at: isVersion ? await context.client.call('lastStood', { path, at }, { signal: context.signal }) : at,
    destination: label === undefined ? path : await freePathBeside(context, path, label),
    force: label === undefined,
    uid: ownUid(),
  };
}

type Owned = Pick<Regrant, 'path' | 'aclDiffers'> & Record<'now' | 'then', { mode: number; owner: string }>;

async function withOwners(regrants: readonly Regrant[]): Promise<Owned[]> {
  const owners = new Map<string, string>();
  const named = async ({ mode, uid, gid }: Permissions) => {
    const key = `${uid}:${gid}`;
    const owner = owners.get(key) ?? `${await accountName('passwd', uid)}:${await accountName('group', gid)}`;
    owners.set(key, owner);
    return { mode, owner };
  };
  const rows: Owned[] = [];
  for (const { now, then, ...rest } of regrants) rows.push({ ...rest, now: await named(now), then: await named(then) });
  return rows;
}

async function planReturn(context: Context, wanted: Return) {
  const { client, signal } = context;
  const { path } = wanted;
  const request = await requestOf(context, wanted);
  const changes: Difference[] = [];
  const counts = { created: 0, changed: 0, renamed: 0, deleted: 0 };
  const hash = createHash('sha256').update(JSON.stringify([path, request]));
  const add = (change: Difference): void => {
    hash.update(JSON.stringify([change.kind, change.path]));
    // What is to be replaced or removed must not be crowded out by what is added.
    if (counts[change.kind]++ < MOST_SHOWN) changes.push(change);
  };
  const plan = { request, changes, counts, leftOut: 0, cutOff: 0, regrants: [] as Owned[], regranted: 0 };
  if (!request) {
    const { earlier, denied } = await client.call(
      'undelete',
      { path, dryRun: true, uid: ownUid() },
      {
        signal,
        onEvent: (rows) => rows.forEach(({ path, type }) => add({ kind: 'created', path, type, from: undefined })),
      },
    );
    return { ...plan, leftOut: earlier + denied, seal: hash.digest('hex') };
  }
  const { at, destination } = request;
  if (!(await requireSmall(context, path, at))) {
    throw new Refusal(422, 'At that instant there was no such file or directory, or it is closed to you.');
  }
  await requireSmall(context, destination);
  const { cutOff } = await client.call('planRestore', request, { signal, onEvent: (rows) => rows.forEach(add) });
  const bounds = { mostNames: MOST_RESTORED.names, limit: MOST_SHOWN };
  const { regrants, regranted, digest } = await client.call('stakes', { path, at, destination, ...bounds }, { signal });
  const seal = hash.update(JSON.stringify([cutOff, digest])).digest('hex');
  return { ...plan, cutOff, regrants: await withOwners(regrants), regranted, seal };
}

async function recalling({ client, signal }: Context, path: Bytes, at: string | undefined) {
  // The name of a snapshot, or a time with slashes, would not do in a path.
  const { at: instant } = await client.call('bearings', { at }, { signal });
  return { action: 'recall' as const, paths: [instant ? joinPath(`.at/${instant.time}`, path) : path] };
}

async function planRecall(context: Context, path: Bytes, at: string | undefined) {
  const { client, signal } = context;
  const plan = await client.call('planMove', await recalling(context, path, at), { signal });
  const away = await client.call('tapesAway', { tapes: plan.tapes.slice(0, MOST_SHOWN) }, { signal });
  return { ...plan, failures: plan.failures.slice(0, 1), away };
}

const place = { path: pathShape, at: timeShape.optional() };

export const changingCalls = {
  planRestore: pageCall(returning.shape, planReturn),

  /** `seal` is that of the plan which the user saw. */
  restore: pageCall({ ...returning.shape, seal: z.string().max(64) }, async (context, { seal, ...wanted }) => {
    const { request, seal: current } = await planReturn(context, wanted);
    if (current !== seal) {
      throw new Refusal(409, 'The files have changed since that was shown. Nothing was restored. Look at it again.');
    }
    // From here on it is carried through, even if the browser goes.
    const { client } = context;
    if (!request) {
      await client.call('undelete', { path: wanted.path, uid: ownUid() });
      return { undoAt: null, cutOff: 0 };
    }
    await client.call('keepUnclosed', { path: request.destination, mostNames: MOST_RESTORED.names });
    const { undoAt, cutOff } = await client.call('restore', request);
    return { undoAt, cutOff };
  }),

  planRecall: pageCall(place, (context, { path, at }) => planRecall(context, path, at)),

  /** It starts a job, which the overview shows and can cancel. */
  recall: pageCall(place, async (context, { path, at }) => {
    const { job } = await context.client.call('move', { ...(await recalling(context, path, at)), wait: false });
    return { job };
  }),

  /** Null while the job runs. Then it is what a recall would still have to do, however the job ended. */
  leftToRecall: pageCall({ ...place, job: z.int() }, async (context, { path, at, job }) => {
    const { jobs } = await context.client.call('queue', {}, { signal: context.signal });
    return jobs.some(({ id }) => id === job) ? null : planRecall(context, path, at);
  }),

  cancel: pageCall({ job: z.int() }, ({ client }, { job }) => client.call('cancel', { job })),
};
