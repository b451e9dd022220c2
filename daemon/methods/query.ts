// The control methods for queries and indexes.
import { z } from 'zod';
import { firstOf } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import type { FileSystem } from '../../fs/file-system.js';
import { microsecondsOf, typeName } from '../../fs/inode.js';
import { LIMITS } from '../../fs/limits.js';
import { find, type FindRequest, type Match } from '../../fs/query/find.js';
import { createIndex, dropIndex, reportIndexes } from '../../fs/query/indexing.js';
import { LARGEST_COORDINATE } from '../../fs/query/keys/box.js';
import { deleteQuery, savedQueries, saveQuery } from '../../fs/query/saved.js';
import { totals } from '../../fs/query/totals.js';
import { GROUPINGS, ORDERS } from '../../fs/query/conditions/vocabulary.js';
import { isSpecialName } from '../../fs/special/names.js';
import { display, joinPath, splitPath, toText, type Bytes } from '../../base/text/names.js';
import { formatTime } from '../../base/text/times.js';
import { formatSize } from '../../base/text/units.js';
import type { State } from '../../fs/tiering/state.js';
import { unlessAborted } from '../../base/waiting.js';
import type { Call } from '../control/protocol.js';
import { instantOf } from './history.js';
import { bytesShape, method } from './method.js';

export interface FileDetails {
  readonly type: string;
  readonly size_bytes: number;
  readonly uid: number;
  readonly gid: number;
  /** Null for a time that ISO 8601 cannot spell. */
  readonly atime: string | null;
  readonly mtime: string | null;
  /** Null for all but regular files. */
  readonly state: State | null;
  readonly online_bytes: number | null;
  readonly copies: number | null;
  readonly pinned: boolean;
  readonly tapes: readonly string[];
}

export interface FoundRow extends Partial<FileDetails> {
  readonly path: Bytes;
  readonly distance?: number | undefined;
}

const LARGEST_WAL_BYTES = 2 ** 30;
const LAST_YEAR_US = Date.UTC(9999, 11, 31) * 1000;

/**
 * Sends what a query gives. Its snapshot keeps the catalog's write-ahead log from being reused, so a caller that stops
 * reading is cut off before that log fills the disk.
 */
export async function sendingPatiently<Page>(
  fs: FileSystem,
  call: Call<Page>,
  pages: (signal: AbortSignal) => AsyncIterable<Page>,
): Promise<void> {
  const { catalog } = fs.tables;
  const mostBytes = catalog.walBytes() + LARGEST_WAL_BYTES;
  const overrun = new AbortController();
  const check = (): void => {
    if (catalog.walBytes() <= mostBytes) return;
    const cause = `${formatSize(LARGEST_WAL_BYTES)} of changes piled up behind it`;
    overrun.abort(new Failure(`The query was stopped: ${cause}. Send its output to a file.`));
  };
  const signal = AbortSignal.any([call.signal, overrun.signal]);
  fs.hsm.journal.on('committed', check);
  try {
    for await (const page of pages(signal)) await unlessAborted(call.send(page), signal);
  } finally {
    fs.hsm.journal.off('committed', check);
  }
}

function spelled(timeUs: number): string | null {
  return Math.abs(timeUs) <= LAST_YEAR_US ? formatTime(timeUs) : null;
}

function detailsOf({ subject }: Match): FileDetails {
  const { inode, accessUs, state, pinned } = subject;
  return {
    ...{ type: typeName(inode.mode), size_bytes: inode.size, uid: inode.uid, gid: inode.gid },
    ...{ atime: spelled(accessUs), mtime: spelled(microsecondsOf(inode.mtime)) },
    ...{ state: state?.state ?? null, online_bytes: state?.onlineBytes ?? null, copies: state?.copies ?? null },
    ...{ pinned, tapes: state?.cartridges ?? [] },
  };
}

const coordinate = z.number().min(-LARGEST_COORDINATE).max(LARGEST_COORDINATE);
const findFields = {
  path: bytesShape,
  where: z.string(),
  at: z.string().max(1024).optional(),
  order: z.enum(ORDERS).optional(),
  reverse: z.boolean().optional(),
  limit: z.int().min(1).optional(),
  nearest: z.object({ point: z.tuple([coordinate, coordinate]), attribute: bytesShape.optional() }).optional(),
  similar: z
    .object({
      to: z.union([z.object({ numbers: z.string().max(LIMITS.attributeValueBytes) }), z.object({ path: bytesShape })]),
      attribute: bytesShape.optional(),
    })
    .optional(),
  scan: z.boolean().optional(),
};

/** A path below `.at/` or `.snapshots/` names its instant itself. `prefix` is that part of it. */
function placeOf(fs: FileSystem, path: Bytes): { path: Bytes; atUs: number | undefined; prefix: Bytes } {
  const [first = '', second, ...rest] = splitPath(path);
  if (!isSpecialName(first)) return { path, atUs: undefined, prefix: '' };
  if (second === undefined || (first !== '.at' && first !== '.snapshots')) {
    throw new UsageError(`${first} cannot be searched. Name a path in the present, in .at/TIME or in .snapshots/NAME.`);
  }
  const atUs = first === '.at' ? fs.timeline.resolve(toText(second)) : fs.timeline.snapshot(second);
  if (atUs === undefined) throw new Failure(`There is no snapshot "${display(second)}".`);
  return { path: rest.join('/'), atUs, prefix: `${first}/${second}` };
}

function requestOf(
  fs: FileSystem,
  { at, similar, ...params }: z.output<z.ZodObject<typeof findFields>>,
): FindRequest & { prefix: Bytes } {
  const place = placeOf(fs, params.path);
  if (place.prefix && at !== undefined) throw new UsageError('The path names an instant already. Leave out --at.');
  return {
    ...params,
    ...place,
    ...(at !== undefined && { atUs: instantOf(fs, at) }),
    similar: similar && 'path' in similar.to ? { ...similar, to: placeOf(fs, similar.to.path) } : similar,
  };
}

export const queryMethods = {
  find: method({ ...findFields, details: z.boolean().default(false) }, ({ fs }, params, call: Call<FoundRow[]>) => {
    const request = requestOf(fs, params);
    const rowOf = (match: Match): FoundRow => ({
      path: joinPath(request.prefix, match.subject.path),
      ...(params.details && detailsOf(match)),
      distance: match.distance,
    });
    return sendingPatiently(fs, call, async function* (signal) {
      for await (const page of find(fs, { ...request, signal })) yield page.map(rowOf);
    });
  }),

  findTotals: method({ ...findFields, by: z.enum(GROUPINGS) }, async ({ fs }, params, { signal }) => {
    const request = requestOf(fs, params);
    const sums = await totals(fs, { ...request, signal }, params.by);
    return params.by === 'directory' ? sums.map((sum) => ({ ...sum, key: joinPath(request.prefix, sum.key) })) : sums;
  }),

  indexCreate: method({ attribute: bytesShape, type: z.string() }, async ({ fs }, { attribute, type }, { signal }) => {
    await createIndex(fs, attribute, type, signal);
    return firstOf(await reportIndexes(fs, attribute, signal));
  }),

  indexDrop: method({ attribute: bytesShape }, ({ fs }, { attribute }, { signal }) => dropIndex(fs, attribute, signal)),

  indexList: method({ attribute: bytesShape.optional() }, ({ fs }, { attribute }, { signal }) =>
    reportIndexes(fs, attribute, signal),
  ),

  querySave: method({ name: bytesShape, path: bytesShape, where: z.string() }, ({ fs }, query) => saveQuery(fs, query)),

  queryDelete: method({ name: bytesShape }, ({ fs }, { name }) => deleteQuery(fs, name)),

  queryList: method({}, ({ fs }) => savedQueries(fs)),
};
