// Finds the files whose vectors lie nearest to a given one.
import { Failure, UsageError } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import { FOREVER } from '../tables/schema.js';
import { resolvePath } from '../view.js';
import { bearersOf } from './conditions/attributes.js';
import { combine, holds, type Expression } from './conditions/condition.js';
import { InodeSet } from './inode-set.js';
import { Instant, type Subject } from './instant.js';
import type { Index } from './keys/indexes.js';
import { readValue } from './keys/kinds.js';
import {
  distanceBetween,
  inoOf,
  leastDistance,
  lengthsIn,
  parseVector,
  vectorKind,
  versionsOfLength,
  type Vector,
} from './keys/vector.js';
import { chooseIndex } from './nearest.js';
import { Ranking, type Ranked } from './ranking.js';
import { search, type SearchOptions } from './search.js';

/** A file's vector is that of `atUs` if it is given. Else it is that of the instant searched, or failing that of now. */
export type Example = { readonly numbers: string } | { readonly path: Bytes; readonly atUs?: number | undefined };

export interface Similarity {
  readonly to: Example;
  /** May be left out if just one attribute is indexed as a vector. */
  readonly attribute?: Bytes | undefined;
}

/** Roughly in microseconds. */
const COST = { key: 2, file: 15, number: 0.2, perBreath: 2000 };

function vectorOf(subject: Subject, { attribute, zone }: Index): Vector | UsageError | undefined {
  const stored = subject.attribute(attribute);
  return stored && readValue(vectorKind, stored, zone);
}

async function exampleIn(searched: Instant, index: Index, to: Example): Promise<Vector> {
  if ('numbers' in to) return parseVector(to.numbers);
  const valueIn = (instant: Instant): ReturnType<typeof vectorOf> => {
    const inode = instant.rights ? instant.rights.find(to.path) : resolvePath(instant.view, to.path);
    return inode && vectorOf(instant.subjectAt(inode, to.path), index);
  };
  let value = to.atUs === undefined ? valueIn(searched) : undefined;
  if (!value) {
    const other = await Instant.open(searched.fs, to.atUs);
    try {
      value = valueIn(other);
    } finally {
      other.close();
    }
  }
  const [path, attribute] = [display(to.path), display(index.attribute)];
  if (!value) throw new Failure(`${path} does not exist, cannot be read, or has no attribute ${attribute}.`);
  if (value instanceof UsageError) throw new Failure(`${attribute} of ${path} is not a vector: ${value.message}`);
  return value;
}

/** The names of each file whose sketch leaves it a chance of a place in the ranking, as that stands by then. */
async function* contenders(
  instant: Instant,
  index: Index,
  example: Vector,
  ranking: Ranking,
  signal: AbortSignal | undefined,
): AsyncGenerator<Subject[]> {
  const seen = new InodeSet();
  let spent = 0;
  const { text, params } = versionsOfLength(index.id, example.length, 'key');
  for (const [key] of instant.tables.catalog.iterate<[Buffer]>(text, ...params)) {
    if (leastDistance(example, key) <= ranking.worstKept && !seen.has(inoOf(key))) {
      seen.add(inoOf(key));
      spent += COST.file + COST.number * example.length;
      yield instant.subjects(inoOf(key));
    }
    if ((spent += COST.key) < COST.perBreath) continue;
    spent = 0;
    await instant.breathe(signal);
  }
}

/** The `limit` matches whose vectors are nearest, ranked by distance. Vectors of another length are left out. */
export async function similar(
  instant: Instant,
  expression: Expression,
  { to, attribute }: Similarity,
  limit: number,
  options: SearchOptions,
): Promise<Ranked[]> {
  const index = chooseIndex(instant, vectorKind, attribute, '--similar-to');
  const example = await exampleIn(instant, index, to);
  const ranking = new Ranking(limit);
  const lengths = new Set<number>();
  const rank = (subject: Subject): void => {
    const vector = vectorOf(subject, index);
    if (!vector || vector instanceof UsageError) return;
    lengths.add(vector.length);
    if (vector.length === example.length) ranking.add(subject, distanceBetween(example, vector));
  };

  if (options.scan || index.through !== FOREVER || limit === Infinity) {
    const bears: Expression = { kind: 'condition', test: () => true, sources: [bearersOf(index.attribute)] };
    for await (const page of search(instant, combine('and', [bears, expression]), options)) page.forEach(rank);
  } else {
    for (const length of lengthsIn(instant.tables.catalog, index.id)) lengths.add(length);
    for await (const names of contenders(instant, index, example, ranking, options.signal)) {
      for (const subject of names) if (holds(expression, subject, instant.nowUs)) rank(subject);
    }
  }
  if (lengths.size > 0 && !lengths.has(example.length)) {
    const others = [...lengths].slice(0, 3).join(' or ');
    throw new UsageError(
      `The vector has ${example.length} numbers, but those in ${display(index.attribute)} have ${others}.`,
    );
  }
  return ranking.best(() => instant.breathe(options.signal));
}
