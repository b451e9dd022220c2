// All that the page can ask. Each call is a POST of JSON to /api/NAME, and paths in it are strings of bytes.
import { z } from 'zod';
import { firstOf } from '../base/assert.js';
import { browseMethods } from '../daemon/methods/browse.js';
import type { FoundRow } from '../daemon/methods/query.js';
import { ORDERS } from '../fs/query/conditions/vocabulary.js';
import { accountName, pageCall, pathShape, timeShape, type Context, type PageCall } from './call.js';
import { changingCalls } from './changing.js';
import { overviewCalls } from './overview.js';
import { readingCalls } from './reading.js';
import { Refusal } from './refusal.js';

const MOST_FOUND = 500;

function fieldsOf<Shape extends z.ZodRawShape>({ params }: { params: z.ZodObject<Shape> }) {
  return { ...params.shape, path: pathShape };
}

const calls = {
  outlook: pageCall({}, ({ client, signal }) => client.call('outlook', {}, { signal })),

  bearings: pageCall({ at: timeShape.optional() }, ({ client, signal }, params) =>
    client.call('bearings', params, { signal }),
  ),

  listing: pageCall(fieldsOf(browseMethods.listing), ({ client, signal }, params) =>
    client.call('listing', params, { signal }),
  ),

  entry: pageCall(fieldsOf(browseMethods.entry), async ({ client, signal }, params) => {
    const entry = await client.call('entry', params, { signal });
    return { ...entry, owner: await accountName('passwd', entry.uid) };
  }),

  activity: pageCall(fieldsOf(browseMethods.activity), ({ client, signal }, params) =>
    client.call('activity', params, { signal }),
  ),

  changes: pageCall(fieldsOf(browseMethods.changes), async ({ client, signal }, params) => {
    const { changes, complete } = await client.call('changes', params, { signal });
    const names = new Map<number, string>();
    for (const { uid } of changes) names.set(uid, names.get(uid) ?? (await accountName('passwd', uid)));
    return { changes: changes.map((change) => ({ ...change, user: names.get(change.uid) })), complete };
  }),

  versions: pageCall(fieldsOf(browseMethods.versions), ({ client, signal }, params) =>
    client.call('versions', params, { signal }),
  ),

  search: pageCall(
    { path: pathShape, at: timeShape.optional(), where: z.string().max(4096), order: z.enum(ORDERS).optional() },
    async ({ client, signal }, params) => {
      const rows: FoundRow[] = [];
      const onEvent = (page: FoundRow[]): number => rows.push(...page);
      await client.call('find', { ...params, details: true, limit: MOST_FOUND + 1 }, { signal, onEvent });
      return { rows: rows.slice(0, MOST_FOUND), isCut: rows.length > MOST_FOUND };
    },
  ),

  ...readingCalls,
  ...changingCalls,
  ...overviewCalls,
};

type Calls = typeof calls;
export type CallName = keyof Calls;
export type Question<Name extends CallName> = z.input<Calls[Name]['params']>;
export type Answer<Name extends CallName> = Awaited<ReturnType<Calls[Name]['run']>>;

export async function answerCall(context: Context, name: string, body: string): Promise<unknown> {
  if (!Object.hasOwn(calls, name)) throw new Refusal(404, 'There is no such call.');
  const chosen = calls[name as CallName] as PageCall<z.ZodType, unknown>;
  let params: unknown;
  try {
    params = JSON.parse(body);
  } catch {
    throw new Refusal(400, 'The request is not JSON.');
  }
  const { data, error } = chosen.params.safeParse(params);
  if (!error) return (await chosen.run(context, data)) ?? null;
  const { path, message } = firstOf(error.issues);
  throw new Refusal(400, `${path.join('.') || 'The request'}: ${message}`);
}
