// Orders the jobs of one cartridge into sweeps.
import { must } from '../../../base/assert.js';
import { Heap } from '../../../base/heap.js';

export interface Stop {
  /** Of a read. All other work is done in the order of its arrival, at the end of a sweep. */
  readonly position: number | undefined;
  readonly sequence: number;
  /** Shared by requests that were made together, as those of one recall are. */
  readonly batch: object;
  /** Simulated time of arrival. */
  readonly sinceSeconds: number;
  state: 'waiting' | 'running' | 'done';
}

type Read<S> = S & { readonly position: number };

function isRead<S extends Stop>(stop: S): stop is Read<S> {
  return stop.position !== undefined;
}

interface Place<S> {
  stop: S | undefined;
}

/** First in, first out. A stop is let go of as soon as it is removed, because a write holds a whole segment. */
export class Line<S> {
  readonly #placeOf = new Map<S, Place<S>>();
  #places: Place<S>[] = [];
  #front = 0;

  get size(): number {
    return this.#placeOf.size;
  }

  push(stop: S): void {
    const place = { stop };
    this.#placeOf.set(stop, place);
    this.#places.push(place);
  }

  remove(stop: S): void {
    const place = this.#placeOf.get(stop);
    if (!place) return;
    this.#placeOf.delete(stop);
    place.stop = undefined;
    while (this.#front < this.#places.length && !this.first()) this.#front++;
    if (this.#places.length > 2 * this.#placeOf.size) {
      this.#places = [...this.#placeOf.values()];
      this.#front = 0;
    }
  }

  first(): S | undefined {
    return this.#places[this.#front]?.stop;
  }

  find(test: (stop: S) => boolean): S | undefined {
    for (let at = this.#front; at < this.#places.length; at++) {
      const stop = this.#places[at]?.stop;
      if (stop && test(stop)) return stop;
    }
    return undefined;
  }

  all(): S[] {
    return [...this.#placeOf.keys()];
  }
}

/** What is wanted from one cartridge. A sweep admits all that waits when it starts, and runs once along the tape. */
export class SweepQueue<S extends Stop> {
  readonly #arrivals = new Line<S>();
  readonly #serial = new Line<S>();
  readonly #ahead = new Heap<Read<S>>((a, b) => a.position - b.position);
  readonly #batches = new WeakSet<object>();
  #behind: Read<S>[] = [];
  #head = Infinity;
  #lastSequence = -1;
  #admittedSequence = -1;
  #farthestAdmitted = -1;
  #newcomersAllowed = 0;

  constructor(readonly label: string) {}

  /** Waiting and running. A queue is discarded when this reaches zero. */
  get size(): number {
    return this.#arrivals.size;
  }

  get oldest(): S {
    return must(this.#arrivals.first(), 'an empty queue is dropped');
  }

  /** True if a sweep admitted some of this work and was cut short. */
  get interrupted(): boolean {
    return this.oldest.sequence <= this.#admittedSequence;
  }

  /** True if some of the batch waits here, or has been served here. */
  hasBatch(batch: object): boolean {
    return this.#batches.has(batch);
  }

  stops(): S[] {
    return this.#arrivals.all();
  }

  add(stop: S): void {
    this.#lastSequence = stop.sequence;
    this.#batches.add(stop.batch);
    this.#arrivals.push(stop);
    if (!isRead(stop)) this.#serial.push(stop);
    else if (stop.position > this.#head) this.#ahead.push(stop);
    else this.#behind.push(stop);
  }

  putBack(stop: S): void {
    stop.state = 'waiting';
    if (isRead(stop)) this.#ahead.push(stop);
  }

  remove(stop: S): void {
    stop.state = 'done';
    this.#arrivals.remove(stop);
    this.#serial.remove(stop);
  }

  startSweep(): void {
    for (const stop of this.#behind) this.#ahead.push(stop);
    this.#behind = [];
    this.#head = -1;
    this.#admittedSequence = this.#lastSequence;
    this.#farthestAdmitted = this.stops().reduce((farthest, stop) => Math.max(farthest, stop.position ?? -1), -1);
    this.#newcomersAllowed = 0;
  }

  /** Starts a sweep in the middle of the tape. What lies before it waits for the next. */
  startSweepAt(position: number): void {
    this.startSweep();
    for (let stop = this.#ahead.peek(); stop && stop.position < position; stop = this.#ahead.peek()) {
      this.#behind.push(stop);
      this.#ahead.pop();
    }
  }

  /**
   * Takes the running sweep's next stop. In a hurry, a newcomer joins only if it is on the way, and only one for each
   * admitted read, so that the sweep ends however many come.
   */
  next(hurry: boolean): S | undefined {
    if (this.#admittedSequence < 0) return undefined;
    for (let stop = this.#ahead.pop(); stop; stop = this.#ahead.pop()) {
      if (stop.state !== 'waiting') continue;
      const admitted = stop.sequence <= this.#admittedSequence;
      if (hurry && !admitted && (this.#newcomersAllowed === 0 || stop.position > this.#farthestAdmitted)) {
        this.#behind.push(stop);
        continue;
      }
      if (hurry) this.#newcomersAllowed += admitted ? 1 : -1;
      this.#head = stop.position;
      return stop;
    }
    const stop = this.nextSerial();
    if (!stop || (hurry && stop.sequence > this.#admittedSequence)) return undefined;
    this.#head = Infinity;
    return stop;
  }

  /** The first append, erase or listing, unless it is running. */
  nextSerial(): S | undefined {
    const stop = this.#serial.first();
    return stop?.state === 'waiting' ? stop : undefined;
  }

  /** Takes any stop that can start, for a device on which order gains nothing. */
  nextAnywhere(): S | undefined {
    const stop = this.nextSerial() ?? this.next(false);
    if (stop || this.#behind.length === 0) return stop;
    this.startSweep();
    return this.next(false);
  }
}
