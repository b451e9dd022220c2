// Declaring and dropping indexes, in records small enough that the mount goes on meanwhile.
import { Failure, UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { LIMITS } from '../limits.js';
import type { FsOp } from '../ops.js';
import { STATE_ATTRIBUTE } from '../posix/attributes.js';
import { FOREVER } from '../tables/schema.js';
import { display, type Bytes } from '../../base/text/names.js';
import { isAttributeName } from './conditions/attributes.js';
import { Instant } from './instant.js';
import type { Index } from './keys/indexes.js';
import type { Lengths } from './keys/kind.js';
import { attributeText, KIND_NAMES, readValue } from './keys/kinds.js';
import { quoted, suggestion } from './language/mistakes.js';
import { search } from './search.js';
import { lookup, union } from './sources.js';
import { sql, type Sql } from './sql.js';

const ROWS_PER_RECORD = 256;
const MOST_LISTED = 1000;

export interface Unparsed {
  readonly path: Bytes;
  readonly value: string;
  readonly cause: string;
}

export interface IndexReport {
  readonly attribute: Bytes;
  readonly type: string;
  /** False if building or dropping it was cut short. Queries then do without it. */
  readonly complete: boolean;
  readonly unparsedFiles: number;
  /** The first of them. */
  readonly unparsed: Unparsed[];
}

function requireIndex({ tables }: Pick<FileSystem, 'tables'>, attribute: Bytes): Index {
  const index = tables.indexes.get(attribute);
  if (!index) throw new Failure(`There is no index on ${display(attribute)}. See \`varve index list\`.`);
  return index;
}

async function moveMark(fs: FileSystem, attribute: Bytes, goal: number, signal?: AbortSignal): Promise<void> {
  const step =
    goal === FOREVER
      ? 'SELECT ino FROM xattrs WHERE ino > ? ORDER BY ino LIMIT 1 OFFSET ?'
      : 'SELECT ino FROM xattrs WHERE ino < ? ORDER BY ino DESC LIMIT 1 OFFSET ?';
  for (let { through } = requireIndex(fs, attribute); through !== goal;) {
    const next = fs.tables.catalog.value(step, through, ROWS_PER_RECORD) ?? goal;
    fs.hsm.journal.commit([['cover', attribute, next] satisfies FsOp]);
    await fs.options.clock.breathe();
    signal?.throwIfAborted();
    if (requireIndex(fs, attribute).through !== next) {
      throw new Failure(`Another command is changing the index on ${display(attribute)}.`);
    }
    through = next;
  }
}

/** Repeating it is harmless, and finishes an index that was cut short. */
export async function createIndex(fs: FileSystem, attribute: Bytes, type: string, signal?: AbortSignal): Promise<void> {
  if (!isAttributeName(attribute) || attribute.length > LIMITS.attributeNameBytes || attribute === STATE_ATTRIBUTE) {
    throw new UsageError(`"${display(attribute)}" is not a stored extended attribute. Name one like user.bbox.`);
  }
  if (!KIND_NAMES.includes(type))
    throw new UsageError(`${quoted(type)} is not a type. ${suggestion(type, KIND_NAMES)}`);
  const declared = fs.tables.indexes.get(attribute)?.kind.name;
  if (declared !== undefined && declared !== type) {
    throw new Failure(`${display(attribute)} is indexed as a ${declared}. Use \`varve index drop\` first.`);
  }
  if (!declared) fs.hsm.journal.commit([['index', attribute, type, fs.options.timeZone] satisfies FsOp]);
  await moveMark(fs, attribute, FOREVER, signal);
  await fs.hsm.journal.sync();
}

export async function dropIndex(fs: FileSystem, attribute: Bytes, signal?: AbortSignal): Promise<void> {
  await moveMark(fs, attribute, 0, signal);
  requireIndex(fs, attribute);
  fs.hsm.journal.commit([['unindex', attribute] satisfies FsOp]);
  await fs.hsm.journal.sync();
}

const IS_PRESENT = `SELECT 1 FROM xattrs CROSS JOIN inodes USING (ino)
  WHERE ino = ? AND died = ${FOREVER} AND name = ? AND xattrs.born = ? AND nlink > 0`;

interface Usual {
  readonly length: number;
  /** Queries for the versions that have another. */
  readonly odd: readonly Sql[];
}

/** The length that most values of the present have, or among equals the oldest. Undefined if all versions agree. */
async function usualLength(
  instant: Instant,
  index: Index,
  lengths: Lengths<unknown>,
  signal: AbortSignal | undefined,
): Promise<Usual | undefined> {
  const { catalog } = instant.tables;
  const all = lengths.inIndex(catalog, index.id);
  let best: { length: number; files: number; firstUs: number } | undefined;
  for (const length of all.length > 1 ? all : []) {
    const tally = { length, files: 0, firstUs: Infinity };
    let versions = 0;
    const { text, params } = lengths.versions(index.id, length);
    for (const [ino, bornUs] of catalog.iterate<[number, number]>(text, ...params)) {
      if (catalog.value(IS_PRESENT, ino, index.attribute, bornUs)) {
        [tally.files, tally.firstUs] = [tally.files + 1, Math.min(tally.firstUs, bornUs)];
      }
      if (++versions % ROWS_PER_RECORD === 0) await instant.breathe(signal);
    }
    if (!best || (tally.files - best.files || best.firstUs - tally.firstUs) > 0) best = tally;
  }
  if (!best) return undefined;
  const { length } = best;
  return { length, odd: all.filter((some) => some !== length).map((some) => lengths.versions(index.id, some)) };
}

async function report(instant: Instant, index: Index, signal: AbortSignal | undefined): Promise<IndexReport> {
  const { attribute, kind, zone } = index;
  const usual = kind.lengths && (await usualLength(instant, index, kind.lengths, signal));
  const suspects = [sql('SELECT ino FROM unparsed WHERE idx = ?', index.id), ...(usual?.odd ?? [])];
  const faultOf = (stored: Buffer): string | undefined => {
    const value = readValue(kind, stored, zone);
    if (value instanceof UsageError) return value.message;
    const length = kind.lengths?.of(value);
    if (!usual || length === usual.length) return undefined;
    return `Its length is ${length}, but that of most ${kind.name}s is ${usual.length}.`;
  };
  const unparsed: Unparsed[] = [];
  let unparsedFiles = 0;
  const sources = [union(suspects.map(lookup))];
  for await (const page of search(instant, { kind: 'condition', test: () => true, sources }, { signal })) {
    for (const subject of page) {
      const stored = subject.attribute(attribute);
      const cause = stored && faultOf(stored);
      if (!stored || !cause || ++unparsedFiles > MOST_LISTED) continue;
      unparsed.push({ path: subject.path, value: attributeText(stored).slice(0, 200), cause });
    }
  }
  return { attribute, type: kind.name, complete: index.through === FOREVER, unparsedFiles, unparsed };
}

/** Every index or just one, with the present files whose values are not of its type. */
export async function reportIndexes(fs: FileSystem, only?: Bytes, signal?: AbortSignal): Promise<IndexReport[]> {
  const instant = await Instant.open(fs);
  try {
    const reports: IndexReport[] = [];
    const indexes = only === undefined ? instant.tables.indexes.all() : [requireIndex(instant, only)];
    for (const index of indexes) reports.push(await report(instant, index, signal));
    return reports;
  } finally {
    instant.close();
  }
}
