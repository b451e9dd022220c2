// Shares a library's drives among users. No I/O and no clock: all times are the library's simulated seconds.
import { LRUCache } from 'lru-cache';
import { Line, type Stop } from './sweep-queue.js';

/** Stands for the store's own work, such as archiving. */
export const UPKEEP = -1;

/** Nobody takes a tape drive from others before this many of their reads have gone first. */
const READS_PASSED = 4;
/** A user who waits for no more than this is reading a file, and not recalling a tree. */
const FEW_REQUESTS = 8;
/** Others keep a drive for this many times as long as it takes to turn to a user's cartridge. */
const TURN_PER_REACH = 4;
const LEAST_TURN_SECONDS = 10;

/** One user, while any job is theirs. */
export interface Party<S> {
  readonly uid: number;
  /** Waiting and running, oldest first. */
  readonly stops: Line<S>;
  readonly running: Set<S>;
  readonly sinceSeconds: number;
  /** The count of what goes before it, when it came or was last served. */
  mark: number;
}

export interface TapeTimes<S> {
  readonly nowSeconds: number;
  readonly longestWaitSeconds: number;
  readonly reachSeconds: (stop: S) => number;
}

/** Says who has been passed over for long enough to be served out of order. With a single user, nobody ever has. */
export class Shares<S extends Stop> {
  readonly #parties = new Map<number, Party<S>>();
  readonly #partiesOf = new Map<S, Party<S>[]>();
  readonly #servedSeconds = new LRUCache<number, number>({ max: 1024 });
  /** The reads that were started for users, and the jobs that were started out of order. */
  #reads = 0;
  #cuts = 0;

  join(stop: S, uid: number, nowSeconds: number): void {
    if (stop.state === 'done') return;
    const party = this.#parties.get(uid) ?? {
      uid,
      stops: new Line<S>(),
      running: new Set<S>(),
      sinceSeconds: nowSeconds,
      mark: this.#count(uid),
    };
    const parties = this.#partiesOf.get(stop) ?? [];
    if (parties.includes(party)) return;
    this.#parties.set(uid, party);
    this.#partiesOf.set(stop, [...parties, party]);
    party.stops.push(stop);
    if (stop.state === 'running') party.running.add(stop);
  }

  start(stop: S, outOfOrder: boolean): void {
    const parties = this.#partiesOf.get(stop) ?? [];
    if (outOfOrder) this.#cuts++;
    if (parties.some(({ uid }) => uid !== UPKEEP)) this.#reads++;
    for (const party of parties) {
      party.mark = this.#count(party.uid);
      party.running.add(stop);
    }
  }

  /** For a job whose drive died under it. */
  putBack(stop: S): void {
    for (const { running } of this.#partiesOf.get(stop) ?? []) running.delete(stop);
  }

  leave(stop: S, nowSeconds: number): void {
    for (const { uid, stops, running } of this.#partiesOf.get(stop) ?? []) {
      if (running.delete(stop)) this.#servedSeconds.set(uid, nowSeconds);
      stops.remove(stop);
      if (stops.size === 0) this.#parties.delete(uid);
    }
    this.#partiesOf.delete(stop);
  }

  /** Where order gains nothing, users take turns read by read. */
  dueAnywhere(): Party<S>[] {
    return this.#due((party) => this.#passed(party) >= (party.uid === UPKEEP ? READS_PASSED : 1));
  }

  /** A single read is served soon. Whoever goes on asking gets turns that are long enough to pay for the change. */
  dueOnTape({ nowSeconds, longestWaitSeconds, reachSeconds }: TapeTimes<S>): Party<S>[] {
    return this.#due((party) => {
      const { uid, stops, running, sinceSeconds } = party;
      const first = stops.first();
      if (!first || running.size > 0 || this.#passed(party) < (uid === UPKEEP ? 1 : READS_PASSED)) return false;
      const restedSeconds = nowSeconds - (this.#servedSeconds.get(uid) ?? -Infinity);
      const waitedSeconds = Math.min(restedSeconds, nowSeconds - sinceSeconds);
      // Users who take turns would otherwise never let a visit last long enough for the sweep's own rules to end it.
      if (uid === UPKEEP) return waitedSeconds >= longestWaitSeconds / 2;
      const turnSeconds = Math.max(LEAST_TURN_SECONDS, TURN_PER_REACH * reachSeconds(first));
      return stops.size <= FEW_REQUESTS
        ? restedSeconds >= turnSeconds
        : waitedSeconds >= Math.max(turnSeconds, longestWaitSeconds / 4);
    });
  }

  #due(isDue: (party: Party<S>) => boolean): Party<S>[] {
    if (this.#parties.size < 2) return [];
    return [...this.#parties.values()].filter(isDue).sort((a, b) => this.#passed(b) - this.#passed(a));
  }

  #passed({ uid, mark }: Party<S>): number {
    return this.#count(uid) - mark;
  }

  #count(uid: number): number {
    return uid === UPKEEP ? this.#cuts : this.#reads;
  }
}
