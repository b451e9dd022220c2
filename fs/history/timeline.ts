import { Failure, UsageError } from '../../devices/errors.js';
import type { Journal } from '../../hsm/log/journal.js';
import { LIMITS } from '../limits.js';
import type { FsOp } from '../ops.js';
import type { Tables } from '../tables/tables.js';
import { display, toText, type Bytes } from '../text/names.js';
import { formatTime, parseTime } from '../text/times.js';
import type { Tree } from '../tree.js';
import { viewAt } from '../view.js';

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
  readonly #readers = new Map<number, number>();

  constructor(
    private readonly tables: Tables,
    private readonly journal: Journal,
    readonly zone: string,
    /** The latest instant that can be shown. Nothing may change at or before it afterwards. */
    readonly now: () => number,
  ) {}

  get horizonUs(): number {
    return this.tables.counters.horizonUs;
  }

  /** What the clock showed at an instant. */
  wallUs(timeUs: number): number {
    return timeUs;
  }

  /** An instant as it is printed. `resolve` gives the same instant back. */
  name(timeUs: number): string {
    return formatTime(timeUs);
  }

  /** Throws, naming the cause, unless the text is an instant that exists. */
  resolve(text: string): number {
    const nowUs = this.now();
    const timeUs = parseTime(text, this.zone, nowUs);
    const { createdUs, horizonUs } = this.tables.counters;
    if (timeUs > nowUs) throw new UsageError(`${text} is in the future: the latest instant is ${formatTime(nowUs)}.`);
    if (timeUs < createdUs) throw new UsageError(`${text} is before the store was made, at ${formatTime(createdUs)}.`);
    if (timeUs < horizonUs && !this.#isSnapshot(timeUs)) {
      throw new UsageError(`${text} has been pruned: the oldest instant is ${formatTime(horizonUs)}.`);
    }
    return timeUs;
  }

  tree(timeUs: number): Tree {
    return { kind: 'past', key: `@${timeUs}`, timeUs, view: viewAt(this.tables, timeUs) };
  }

  exists(timeUs: number): boolean {
    return timeUs >= this.horizonUs || this.#readers.has(timeUs) || this.#isSnapshot(timeUs);
  }

  /** Keeps an instant from being pruned until the returned function is called. */
  hold(timeUs: number): () => void {
    this.#readers.set(timeUs, (this.#readers.get(timeUs) ?? 0) + 1);
    return () => {
      const left = this.#readers.get(timeUs)! - 1;
      if (left > 0) this.#readers.set(timeUs, left);
      else this.#readers.delete(timeUs);
    };
  }

  /** The instants before the horizon that must stay, ascending. */
  kept(): number[] {
    const instants = new Set([...this.snapshots().map(({ timeUs }) => timeUs), ...this.#readers.keys()]);
    return [...instants].filter((timeUs) => timeUs < this.horizonUs).sort((a, b) => a - b);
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

  deleteSnapshot(name: Bytes): void {
    checkSnapshotName(name);
    if (this.snapshot(name) === undefined) {
      throw new Failure(`There is no snapshot "${display(name)}". See \`varve snapshot list\`.`);
    }
    this.journal.commit([['snapshot', name, 0] satisfies FsOp]);
  }

  #isSnapshot(timeUs: number): boolean {
    return this.tables.catalog.value('SELECT 1 FROM snapshots WHERE time = ?', timeUs) !== undefined;
  }
}
