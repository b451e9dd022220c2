// Names instants, keeps snapshots, and gives the tree of any instant that still exists.
import { must } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { display, toText, type Bytes } from '../../base/text/names.js';
import { parseTime } from '../../base/text/times.js';
import { Turns } from '../../base/waiting.js';
import type { JournalApi } from '../../hsm/index.js';
import { LIMITS } from '../limits.js';
import type { FsOp } from '../ops.js';
import type { Tables } from '../tables/tables.js';
import type { Tree } from '../tree.js';
import { viewAt } from '../view.js';
import { Calendar, namesEra } from './calendar.js';

type PastTree = Extract<Tree, { kind: 'past' }>;

export interface Snapshot {
  readonly name: Bytes;
  readonly timeUs: number;
}

function checkSnapshotName(name: Bytes): void {
  const refuse = (why: string): never => {
    throw new UsageError(`"${display(name)}" cannot name a snapshot: ${why}.`);
  };
  if (name === '' || name === '.') refuse('it is empty or a dot');
  if (name.includes('/') || name.includes('..')) refuse('it holds "/" or ".."');
  if (/\p{Cc}/u.test(toText(name))) refuse('it holds a control character');
  if (name.length > LIMITS.snapshotNameBytes) refuse(`it is longer than ${LIMITS.snapshotNameBytes} bytes`);
}

/** Which instants exist: all from the horizon to now, snapshots, and any that a reader is still using. */
export class Timeline {
  /** Held by whoever moves the horizon, until all before it is forgotten. */
  readonly pruning = new Turns();
  readonly #readers = new Map<number, number>();
  readonly #calendar: Calendar;
  /** Each purge gives the past trees new keys, so that the kernel shows nothing that it has cached of them. */
  readonly #editions = new Set<number>();

  constructor(
    private readonly tables: Tables,
    private readonly journal: JournalApi,
    readonly zone: string,
    /** The latest instant that can be shown. Nothing may change at or before it afterwards. */
    readonly now: () => number,
  ) {
    this.#calendar = new Calendar(tables.catalog, journal.time.eras, tables.counters);
  }

  get horizonUs(): number {
    return this.tables.counters.horizonUs;
  }

  /** What the clock showed at an instant. */
  wallUs(timeUs: number): number {
    return this.journal.time.eras.wallUs(timeUs);
  }

  /** An instant as it is printed. `resolve` gives the same instant back. */
  name(timeUs: number): string {
    return this.#calendar.name(timeUs, this.now);
  }

  /** The instant that a time means, be it pruned or later than `nowUs`. */
  read(text: string, nowUs: number): number {
    const nowWallUs = this.wallUs(nowUs);
    const wallUs = parseTime(text, this.zone, nowWallUs);
    return wallUs === nowWallUs && !namesEra(text) ? nowUs : this.#calendar.instant(wallUs, nowUs, text);
  }

  /** Each instant up to `nowUs` at which the clock showed a time, latest first. */
  showings(text: string, nowUs: number): number[] {
    return this.#calendar.showings(parseTime(text, this.zone, this.wallUs(nowUs)), nowUs, text);
  }

  /** How long ago an instant was, for reports. What is destroyed goes by `hsm.gate.seenTime`. */
  ageUs(timeUs: number): number {
    return this.journal.time.ageUs(timeUs, this.journal.stamp());
  }

  /** Throws, naming the cause, unless the text is an instant that exists. */
  resolve(text: string): number {
    const nowUs = this.now();
    const timeUs = this.read(text, nowUs);
    const { createdUs, horizonUs } = this.tables.counters;
    if (timeUs > nowUs) throw new UsageError(`${text} is in the future: the latest instant is ${this.name(nowUs)}.`);
    if (timeUs < createdUs) throw new UsageError(`${text} is before the store was made, at ${this.name(createdUs)}.`);
    if (timeUs < horizonUs && !this.#isSnapshot(timeUs)) {
      throw new UsageError(`${text} has been pruned: the oldest instant is ${this.name(horizonUs)}.`);
    }
    return timeUs;
  }

  tree(timeUs: number): Tree {
    const { purgedUs } = this.tables.counters;
    this.#editions.add(purgedUs);
    return this.#treeOf(timeUs, purgedUs);
  }

  /** The past trees in which a file may be open. */
  treesInUse(): PastTree[] {
    return [...this.#readers.keys()].flatMap((timeUs) =>
      [...this.#editions].map((edition) => this.#treeOf(timeUs, edition)),
    );
  }

  exists(timeUs: number): boolean {
    return timeUs >= this.horizonUs || this.#readers.has(timeUs) || this.#isSnapshot(timeUs);
  }

  /** Keeps an instant from being pruned until the returned function is called. */
  hold(timeUs: number): () => void {
    this.#readers.set(timeUs, (this.#readers.get(timeUs) ?? 0) + 1);
    return () => {
      const left = must(this.#readers.get(timeUs), 'an instant is let go only by one who holds it') - 1;
      if (left > 0) this.#readers.set(timeUs, left);
      else this.#readers.delete(timeUs);
    };
  }

  /** The instants before a horizon that must stay, ascending. */
  kept(horizonUs = this.horizonUs): number[] {
    const instants = new Set([...this.snapshots().map(({ timeUs }) => timeUs), ...this.#readers.keys()]);
    return [...instants].filter((timeUs) => timeUs < horizonUs).sort((a, b) => a - b);
  }

  snapshots(): Snapshot[] {
    return this.tables.catalog.rows<Snapshot>('SELECT name, time AS timeUs FROM snapshots ORDER BY time');
  }

  snapshot(name: Bytes): number | undefined {
    return this.tables.catalog.value('SELECT time FROM snapshots WHERE name = ?', name);
  }

  createSnapshot(name: Bytes, timeUs = this.now()): Snapshot {
    checkSnapshotName(name);
    if (this.snapshot(name) !== undefined) throw new Failure(`There is a snapshot "${display(name)}" already.`);
    this.journal.commit([['snapshot', name, timeUs] satisfies FsOp]);
    return { name, timeUs };
  }

  requireSnapshot(name: Bytes): number {
    checkSnapshotName(name);
    const timeUs = this.snapshot(name);
    if (timeUs === undefined)
      throw new Failure(`There is no snapshot "${display(name)}". See \`varve snapshot list\`.`);
    return timeUs;
  }

  deleteSnapshot(name: Bytes): void {
    this.requireSnapshot(name);
    this.journal.commit([['snapshot', name, 0] satisfies FsOp]);
  }

  #treeOf(timeUs: number, edition: number): PastTree {
    return { kind: 'past', key: `@${timeUs}/${edition}`, timeUs, view: viewAt(this.tables, timeUs) };
  }

  #isSnapshot(timeUs: number): boolean {
    return this.tables.catalog.value('SELECT 1 FROM snapshots WHERE time = ?', timeUs) !== undefined;
  }
}
