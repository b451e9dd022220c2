// Finds the files that lie nearest to a point.
import { lastOf } from '../../base/assert.js';
import { UsageError } from '../../base/errors.js';
import { FOREVER } from '../tables/schema.js';
import { display, type Bytes } from '../../base/text/names.js';
import { bearersOf, indexed } from './conditions/attributes.js';
import { combine, type Expression } from './conditions/condition.js';
import type { Instant } from './instant.js';
import { boxKind, distanceTo, LARGEST_COORDINATE, searchBoxes, type Point } from './keys/box.js';
import type { Index } from './keys/indexes.js';
import type { KeyKind } from './keys/kind.js';
import { readValue } from './keys/kinds.js';
import { Ranking, type Ranked } from './ranking.js';
import { search, type SearchOptions } from './search.js';
import type { Sql } from './sql.js';

export interface Nearness {
  readonly point: Point;
  /** May be left out if just one attribute is indexed as a box. */
  readonly attribute?: Bytes | undefined;
}

/** A square of this reach holds every box. */
const WHOLE_PLANE = 4 * LARGEST_COORDINATE;
const LEAST_REACH = 2 ** -20;
const MOST_COUNTED = 1024;

/** The index that `flag` measures distances by: the one that is named, or the only one of its kind. */
export function chooseIndex(
  { tables, rights }: Instant,
  kind: KeyKind,
  attribute: Bytes | undefined,
  flag: string,
): Index {
  const all = tables.indexes.all().filter((index) => index.kind === kind);
  const [index, other] = all.filter((some) => attribute === undefined || some.attribute === attribute);
  // A user may be unable to read any file that has the other attributes.
  if (other && rights) throw new UsageError('Name the attribute with --by.');
  if (other) throw new UsageError(`Choose with --by among ${all.map((some) => display(some.attribute)).join(', ')}.`);
  if (index) return index;
  const example = `varve index create MNT ${display(attribute ?? kind.example ?? `user.${kind.name}`)} ${kind.name}`;
  throw new UsageError(`${flag} needs an attribute that is indexed as a ${kind.name}. Declare one: ${example}`);
}

/** The `limit` matches whose boxes are nearest, ranked by distance. It searches a square that grows until they are sure. */
export async function nearest(
  instant: Instant,
  expression: Expression,
  { point, attribute }: Nearness,
  limit: number,
  options: SearchOptions,
): Promise<Ranked[]> {
  const index = chooseIndex(instant, boxKind, attribute, '--nearest');
  const [x, y] = point;
  // A little wider than asked, so that rounding loses no box at the very edge.
  const square = (reach: number): Sql => {
    const wide = reach + (reach + Math.abs(x) + Math.abs(y)) * 2 ** -40;
    return searchBoxes(index.id, [x - wide, y - wide, x + wide, y + wide]);
  };
  const holdsEnough = (reach: number): boolean => {
    const { text, params } = square(reach);
    return (
      instant.tables.catalog.column(`${text} LIMIT ?`, ...params, Math.min(limit, MOST_COUNTED)).length >=
      Math.min(limit, MOST_COUNTED)
    );
  };
  const widen = (reach: number): number => (reach < WHOLE_PLANE ? 2 * reach : Infinity);

  let reach = options.scan || index.through !== FOREVER || limit === Infinity ? Infinity : LEAST_REACH;
  while (reach < Infinity && !holdsEnough(reach)) reach = widen(reach);
  for (let growth = 2; ; growth *= growth) {
    const source = reach < Infinity ? indexed(index, () => [square(reach)]) : bearersOf(index.attribute);
    const near = combine('and', [{ kind: 'condition', test: () => true, sources: [source] }, expression]);
    const ranking = new Ranking(limit);
    for await (const page of search(instant, near, options)) {
      for (const subject of page) {
        const stored = subject.attribute(index.attribute);
        const box = stored && readValue(boxKind, stored, index.zone);
        if (box && !(box instanceof UsageError)) ranking.add(subject, distanceTo(box, point));
      }
    }
    const best = await ranking.best(() => instant.breathe(options.signal));
    const farthest = best.length === limit ? lastOf(best).rank : Infinity;
    if (farthest <= reach) return best;
    reach = farthest < Infinity ? farthest : reach * growth < WHOLE_PLANE ? reach * growth : Infinity;
  }
}
