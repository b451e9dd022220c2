// Finds the files for which an expression holds. There are no statistics to plan by, so the sources race.
import { assert } from '../../base/assert.js';
import { searchByWalking, type Walker } from './by-walking.js';
import { holds, type Expression } from './conditions/condition.js';
import { InodeSet } from './inode-set.js';
import type { Instant, Subject } from './instant.js';
import { scan, union, type Source, type Step } from './sources.js';
import { joined, sql, type Sql } from './sql.js';

/** Of testing one candidate, in the units of `Step.cost`. */
const TEST_COST = 15;
const COST_PER_BREATH = 2000;

export interface SearchOptions {
  /** Test every inode, using no index and no filter. */
  readonly scan?: boolean | undefined;
  /** What ages are counted to, if not to the instant. */
  readonly nowUs?: number | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Set for an ordinary user. */
  readonly walker?: Walker | undefined;
}

/** A test on a row of `inodes` that every match passes, or with `negated` every mismatch. */
function filterOf(expression: Expression, timeUs: number, nowUs: number, negated = false): Sql | undefined {
  if (expression.kind === 'not') return filterOf(expression.term, timeUs, nowUs, !negated);
  if (expression.kind === 'condition') {
    const filter = expression.filter?.(timeUs, nowUs);
    return filter && negated ? sql(`NOT (${filter.text})`, ...filter.params) : filter;
  }
  const parts = expression.terms.flatMap((term) => filterOf(term, timeUs, nowUs, negated) ?? []);
  if ((expression.kind === 'and') !== negated) return parts.length > 0 ? joined('AND', parts) : undefined;
  return parts.length === expression.terms.length ? joined('OR', parts) : undefined;
}

/** The sources other than a scan of the inodes with the expression's own filter. */
function sourcesOf(expression: Expression, timeUs: number, nowUs: number): Source[] {
  if (expression.kind === 'condition') return [...(expression.sources ?? [])];
  if (expression.kind === 'not') return [];
  if (expression.kind === 'and') return expression.terms.flatMap((term) => sourcesOf(term, timeUs, nowUs));
  const sources: Source[] = [];
  const filters: Sql[] = [];
  for (const term of expression.terms) {
    const source = sourcesOf(term, timeUs, nowUs).at(0);
    const filter = source ? undefined : filterOf(term, timeUs, nowUs);
    if (source) sources.push(source);
    else if (filter) filters.push(filter);
    else return [];
  }
  if (sources.length === 0) return [];
  return [union(filters.length > 0 ? [...sources, scan('inodes', joined('OR', filters))] : sources)];
}

class Runner {
  readonly found = new InodeSet();
  done = false;
  #spent = 0;

  constructor(readonly steps: Generator<Step, void>) {}

  /** The least that answering from this source can come to. */
  get price(): number {
    return this.#spent + this.found.size * TEST_COST;
  }

  /** Returns what the step cost. */
  advance(): number {
    const { done = false, value } = this.steps.next();
    this.done = done;
    if (!value) return 0;
    for (const ino of value.inos) this.found.add(ino);
    this.#spent += value.cost;
    return value.cost;
  }
}

/** Always advances the source that is cheapest so far, so none costs much more than the best. */
async function race(instant: Instant, sources: readonly Source[], signal: AbortSignal | undefined): Promise<InodeSet> {
  const runners = sources.map((source) => new Runner(source(instant)));
  try {
    for (let sinceBreath = 0; ;) {
      const leader = runners.reduce((best, runner) => (runner.price < best.price ? runner : best));
      if (leader.done) return leader.found;
      sinceBreath += leader.advance();
      if (sinceBreath < COST_PER_BREATH) continue;
      sinceBreath = 0;
      await instant.breathe(signal);
    }
  } finally {
    for (const { steps } of runners) steps.return();
  }
}

/** A scan gives all mentions of an inode in one step, so with nothing to race against it can deliver as it goes. */
function* unopposed(steps: Iterable<Step>): Generator<Iterable<number>> {
  for (const { inos } of steps) yield new Set(inos);
}

/** The matches, a few at a time, with the mount served in between. All names of an inode come together. */
export async function* search(
  instant: Instant,
  expression: Expression,
  { scan: testAll, nowUs = instant.nowUs, signal, walker }: SearchOptions = {},
): AsyncGenerator<Subject[]> {
  if (walker) {
    yield* searchByWalking(instant, walker, expression, { nowUs, signal });
    return;
  }
  assert(!instant.rights, "a user's search walks");
  const sources = testAll ? [] : sourcesOf(expression, instant.timeUs, nowUs);
  const filter = (!testAll && filterOf(expression, instant.timeUs, nowUs)) || sql('TRUE');
  const filtered = scan('inodes', filter);
  const batches =
    sources.length > 0 ? [await race(instant, [...sources, filtered], signal)] : unopposed(filtered(instant));
  for (const inos of batches) {
    let page: Subject[] = [];
    let spent = 0;
    for (const ino of inos) {
      for (const subject of instant.subjects(ino)) {
        if (holds(expression, subject, nowUs)) page.push(subject);
        // A state takes a look at every megabyte of the file.
        spent += TEST_COST * Math.floor(subject.inode.dataBytes / 2 ** 20);
      }
      if ((spent += TEST_COST) < COST_PER_BREATH) continue;
      if (page.length > 0) yield page;
      [page, spent] = [[], 0];
      await instant.breathe(signal);
    }
    if (page.length > 0) yield page;
    await instant.breathe(signal);
  }
}
