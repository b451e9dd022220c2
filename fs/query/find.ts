// Answers `varve find`, a page at a time.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { absentOrClosed } from '../access/rights.js';
import { scopeOf } from '../access/scope.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, microsecondsOf } from '../inode.js';
import { display, isWithin, type Bytes } from '../../base/text/names.js';
import { resolvePath } from '../view.js';
import { compileFor } from './conditions/compile.js';
import { combine, type Condition, type Expression } from './conditions/condition.js';
import { Instant, type Subject } from './instant.js';
import { nearest, type Nearness } from './nearest.js';
import { MOST_RANKED, Ranking, type Ranked } from './ranking.js';
import { search, type SearchOptions } from './search.js';
import { similar, type Similarity } from './similar.js';
import { atPath } from './sources.js';
import type { Order } from './conditions/vocabulary.js';

export interface Selection extends SearchOptions {
  /** Relative to the root. A directory stands for what lies below it. */
  readonly path: Bytes;
  readonly where: string;
  readonly atUs?: number | undefined;
}

export interface FindRequest extends Selection {
  readonly order?: Order | undefined;
  readonly reverse?: boolean | undefined;
  readonly limit?: number | undefined;
  readonly nearest?: Nearness | undefined;
  readonly similar?: Similarity | undefined;
}

export interface Match {
  readonly subject: Subject;
  readonly distance?: number;
}

const PAGE = 128;

/** HighLight's measure of how much a file deserves to leave the disk. */
export function spaceTime(bytes: number, accessUs: number, nowUs: number): number {
  return (bytes * Math.max(1, nowUs - accessUs)) / 1e6;
}

/** Lowest first: the largest, and those longest left alone. Ties go by path. */
const RANKS: Record<Order, (subject: Subject) => number> = {
  path: () => 0,
  size: ({ inode }) => -inode.size,
  last_access: ({ accessUs }) => accessUs,
  last_modified: ({ inode }) => microsecondsOf(inode.mtime),
  space_time: ({ inode, accessUs, instant }) => -spaceTime(inode.size, accessUs, instant.nowUs),
};

export function inside(path: Bytes): Condition {
  return {
    kind: 'condition',
    test: (subject) => (subject.path === path ? !isDirectory(subject.inode) : isWithin(subject.path, path)),
    sources: path === '' ? [] : [atPath(path, true)],
  };
}

/** The instant must be closed. */
export async function openSelection(
  fs: FileSystem,
  { path, where, atUs }: Selection,
): Promise<{ instant: Instant; expression: Expression }> {
  const expression = combine('and', [await compileFor(fs, where), inside(path)]);
  const instant = await Instant.open(fs, atUs);
  if (instant.rights ? instant.rights.find(path) : resolvePath(instant.view, path)) return { instant, expression };
  instant.close();
  if (instant.rights) throw absentOrClosed();
  throw new Failure(`${display(path)} ${atUs === undefined ? 'does not exist' : 'did not exist at that time'}.`);
}

async function* inPages(instant: Instant, ranked: readonly Ranked[], request: FindRequest): AsyncGenerator<Match[]> {
  for (let at = 0; at < ranked.length; at += PAGE) {
    yield ranked.slice(at, at + PAGE).map(({ ino, path, rank }) => ({
      subject: instant.subjectAt(must(instant.view.inode(ino), 'a match stays within one instant'), path),
      ...((request.nearest ?? request.similar) && { distance: rank }),
    }));
    await instant.breathe(request.signal);
  }
}

/** More matches than can be held at once take several searches of the same instant, each going on from the last. */
export async function* ordered(
  instant: Instant,
  expression: Expression,
  order: Order,
  request: FindRequest,
  mostHeld = MOST_RANKED,
): AsyncGenerator<Match[]> {
  let after: Ranked | undefined;
  for (let left = request.limit ?? Infinity; left > 0; left -= mostHeld) {
    const ranking = new Ranking(Math.min(left, mostHeld), request.reverse, after);
    for await (const page of search(instant, expression, request)) {
      for (const subject of page) ranking.add(subject, RANKS[order](subject));
    }
    const best = await ranking.best(() => instant.breathe(request.signal));
    yield* inPages(instant, best, request);
    if (best.length < mostHeld) return;
    after = best.at(-1);
  }
}

/** All pages show one instant. A subject can be asked about until the next page is. */
export async function* find(fs: FileSystem, asked: FindRequest): AsyncGenerator<Match[]> {
  const { order, limit = Infinity, path, where } = asked;
  const { instant, expression } = await openSelection(fs, asked);
  const [scope, { rights }] = [scopeOf(fs), instant];
  const request = scope && rights ? { ...asked, scan: true, walker: { scope, rights, path, where } } : asked;
  try {
    if (request.nearest) {
      yield* inPages(instant, await nearest(instant, expression, request.nearest, limit, request), request);
    } else if (request.similar) {
      yield* inPages(instant, await similar(instant, expression, request.similar, limit, request), request);
    } else if (order) {
      yield* ordered(instant, expression, order, request);
    } else {
      let left = limit;
      for await (const page of search(instant, expression, request)) {
        yield page.slice(0, left).map((subject) => ({ subject }));
        if ((left -= page.length) <= 0) return;
      }
    }
  } finally {
    instant.close();
  }
}
