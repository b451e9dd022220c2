import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import type { Vfs } from '../../fs/vfs.js';
import { viewAt } from '../../fs/view.js';
import type { Machine } from './machine.js';
import type { Model } from './model.js';
import { assertSame, expected, linesOf, nodeAt, observe, timesOf, type Seen } from './observe.js';

export interface State {
  readonly model: Model;
  readonly snapshots: Readonly<Record<string, Instant>>;
}

export interface Instant extends State {
  readonly timeUs: number;
  readonly elapsedUs: number;
  readonly times: string;
}

/** For a change of many records: the tree that some first part of them makes, given what is seen. */
export type Partly = (seen: Seen) => Model;

const DURABLE_WITHIN_US = 5e6;

/** The state after each operation, and what must be left of them after a crash. */
export class History {
  instants: (Instant & { readonly partly?: Partly | undefined })[] = [];
  /** The latest instant that the store has promised to keep. */
  promised!: Instant;
  /** No prune has been asked to go further. */
  prunedUs = 0;
  #underWay: (State & { readonly partly?: Partly | undefined }) | undefined;

  constructor(private readonly machine: Machine) {}

  get last(): Instant {
    return this.instants.at(-1)!;
  }

  retained(): Instant[] {
    const { horizonUs } = this.machine.fs.timeline;
    return this.instants.filter(({ timeUs }) => timeUs >= horizonUs);
  }

  /** Announces a change, of which a crash may leave all, nothing, or what `partly` allows. */
  begin(change: Partial<State>, partly?: Partly): void {
    this.#underWay = { ...this.last, ...change, partly };
  }

  end(change: Partial<State> = {}): void {
    const { fs, clock } = this.machine;
    const timeUs = fs.timeline.now();
    const state = { ...this.last, partly: undefined, ...this.#underWay, ...change };
    this.instants.push({ ...state, timeUs, elapsedUs: clock.elapsedUs, times: timesOf(fs.present.view) });
    this.#underWay = undefined;
  }

  promise(instant: Instant): void {
    if (!this.promised || instant.timeUs > this.promised.timeUs) this.promised = instant;
  }

  /** What has had its five seconds counts as promised. */
  age(): void {
    const old = this.instants.findLast(({ elapsedUs }) => elapsedUs + DURABLE_WITHIN_US < this.machine.clock.elapsedUs);
    if (old) this.promise(old);
  }

  /** Checks the present against the last record that survived, and forgets what came after it. */
  async recover(survivedUs: number): Promise<void> {
    const { fs, vfs } = this.machine;
    const kept = this.instants.filter(({ timeUs }) => timeUs <= survivedUs);
    const next = this.instants[kept.length] ?? this.#underWay;
    const seen = await observe(vfs, vfs.root);
    const allowed =
      this.promised.timeUs > survivedUs
        ? [this.promised]
        : [kept.at(-1)!, ...(next ? [{ ...next, model: next.partly?.(seen) ?? next.model }] : [])];
    const snapshots = fs.timeline.snapshots().map(({ name }) => name);
    const state = allowed.find(
      (some) =>
        isDeepStrictEqual(linesOf(seen), linesOf(expected(some.model))) &&
        isDeepStrictEqual(snapshots.toSorted(), Object.keys(some.snapshots).sort()),
    );
    if (!state) assertSame(seen, allowed[0]!.model, 'The recovered tree');
    assert(state, 'The recovered snapshots differ from the model.');
    assert(fs.timeline.horizonUs <= Math.max(this.prunedUs, fs.tables.counters.createdUs), 'Too much was pruned.');
    this.instants = kept;
    this.#underWay = undefined;
    this.end({ model: state.model.copy(), snapshots: state.snapshots });
    this.promised = this.last;
  }

  /** `path` is where the instant is reached. A prune may be running, so it is held as an open file would hold it. */
  async compare(instant: Instant, vfs: Vfs, path = `.at/${vfs.fs.timeline.name(instant.timeUs)}`): Promise<void> {
    const root = nodeAt(vfs, vfs.root, path);
    const letGo = vfs.fs.timeline.hold(instant.timeUs);
    try {
      assertSame(await observe(vfs, root), instant.model, path);
      assert.equal(timesOf(viewAt(vfs.fs.tables, instant.timeUs)), instant.times, `The times in ${path} changed.`);
    } finally {
      letGo();
    }
  }
}
