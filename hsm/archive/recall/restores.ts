// Has cold copies restored: as few as can be, and all that one job needs in one wait.
import type { Cancel, Clock } from '../../../base/clock.js';
import { deferred, unlessAborted } from '../../../base/waiting.js';
import type { Copy } from '../archive-map.js';
import type { Cartridges } from '../cartridges.js';
import type { Device } from '../drives/device.js';

/** How long a library that has not answered yet is waited for, before a cold copy is chosen in its place. */
const PATIENCE_MS = 30_000;
const INSPECTED = { segments: 256, cartridges: 4, ms: 5000 };
const ASKED_PER_BREATH = 256;

export class Restores {
  /** The copies that reads are waiting for, by segment. */
  readonly #awaited = new Map<number, Set<{ readonly copy: Copy }>>();
  readonly #watchers = new Set<(copy: Copy) => void>();
  readonly #surveys = new WeakMap<Device, Promise<void>>();

  constructor(
    private readonly cartridges: Cartridges,
    private readonly clock: Clock,
  ) {}

  /** Whether some library is known to hold cold data. */
  get likely(): boolean {
    return this.#devices.some(({ library }) => library.traits.readsByRequest);
  }

  /**
   * Gives the libraries that have not answered the chance to show their copies: the warm ones, or all. Undefined if
   * there is nothing to wait for.
   */
  survey(which: 'warm' | 'all', signal?: AbortSignal): Promise<unknown> | undefined {
    const { likely } = this;
    const silent = (which === 'all' ? this.#devices : this.cartridges.devices).filter((device) => {
      const { library } = device;
      if ((which === 'warm' && library.traits.readsByRequest) || library.absence?.()) return false;
      if (this.cartridges.devices.includes(device)) return likely && !this.cartridges.hasAnswered(device);
      // Nothing asks an adopted archive until it is needed, and its settings do not say whether it is cold.
      return library.request !== undefined && library.cartridges().every(({ usedBytes }) => usedBytes === 0);
    });
    if (silent.length === 0) return undefined;
    return unlessAborted(Promise.all(silent.map((device) => this.#survey(device))), signal);
  }

  /** For an estimate: has a few cartridges of these segments looked at, in case they are cold and no setting says so. */
  async inspect(segments: Iterable<number>, signal?: AbortSignal): Promise<void> {
    const looks = new Map<string, Promise<void>>();
    let seen = 0;
    for (const segment of segments) {
      if (++seen > INSPECTED.segments || looks.size === INSPECTED.cartridges) break;
      const { label = '' } = this.cartridges.readingOrder(segment)[0] ?? {};
      const library = this.cartridges.find(label)?.device.library;
      if (library?.inspect && !library.traits.readsByRequest && !looks.has(label))
        looks.set(label, library.inspect(label));
    }
    if (looks.size > 0) await unlessAborted(this.#within(INSPECTED.ms, Promise.allSettled(looks.values())), signal);
  }

  /** Runs a read that waits for a restore, and tells those who watch. */
  async awaiting<T>(copy: Copy, read: () => Promise<T>): Promise<T> {
    const [wait, waits] = [{ copy }, this.#awaited.get(copy.segment) ?? new Set<{ copy: Copy }>()];
    this.#awaited.set(copy.segment, waits.add(wait));
    try {
      const reading = read();
      for (const watcher of this.#watchers) watcher(copy);
      return await reading;
    } finally {
      waits.delete(wait);
      if (waits.size === 0) this.#awaited.delete(copy.segment);
    }
  }

  /** Calls `action` whenever a read of one of these segments begins to wait for a restore, and at once if one does. */
  watch(segments: ReadonlySet<number> | undefined, action: (copy: Copy) => void): Cancel {
    const watcher = (copy: Copy): void => {
      if (segments?.has(copy.segment) ?? true) action(copy);
    };
    this.#watchers.add(watcher);
    for (const segment of this.#awaited.size > 0 ? (segments ?? []) : []) {
      for (const { copy } of this.#awaited.get(segment) ?? []) action(copy);
    }
    return () => void this.#watchers.delete(watcher);
  }

  /** Runs `work`, which reads some segments a few at a time. When one is cold, all that are `left` are asked for. */
  async together<T>(segments: Iterable<number>, left: () => Iterable<number>, work: () => Promise<T>): Promise<T> {
    const over = new AbortController();
    let asking: Promise<unknown> | undefined;
    const unwatch = this.watch(new Set(segments), () => {
      asking ??= this.ask(left(), over.signal).then(
        () => (asking = undefined),
        () => undefined,
      );
    });
    try {
      return await work();
    } finally {
      unwatch();
      over.abort();
    }
  }

  /** Resolves once the best copy of each segment is not cold. */
  async ask(segments: Iterable<number>, signal?: AbortSignal): Promise<void> {
    if (!this.#devices.some(({ library }) => library.request !== undefined)) return;
    await this.survey('all', signal);
    const { cartridges } = this;
    function* best(): Generator<Copy> {
      for (const segment of segments) yield* cartridges.readingOrder(segment).slice(0, 1);
    }
    await this.askFor(best(), signal);
  }

  /** It rejects only if it is aborted. Whatever else goes wrong is left for the reads to find. */
  async askFor(copies: Iterable<Copy> | AsyncIterable<Copy>, signal?: AbortSignal): Promise<void> {
    const waits: Promise<void>[] = [];
    let seen = 0;
    for await (const { label, position } of copies) {
      if (++seen % ASKED_PER_BREATH === 0) await this.clock.breathe();
      if (signal?.aborted) break;
      const { library, scheduler } = this.cartridges.find(label)?.device ?? {};
      if (library?.request && scheduler) waits.push(scheduler.restore(label, position, signal).catch(() => undefined));
    }
    await Promise.all(waits);
    signal?.throwIfAborted();
  }

  get #devices(): Device[] {
    return [...this.cartridges.devices, ...this.cartridges.sources.devices];
  }

  #survey(device: Device): Promise<void> {
    const survey =
      this.#surveys.get(device) ??
      this.#within(PATIENCE_MS, this.cartridges.refresh([device])).finally(() => this.#surveys.delete(device));
    this.#surveys.set(device, survey);
    return survey;
  }

  /** Resolves when the work has ended, however, or the time is up. */
  #within(ms: number, work: Promise<unknown>): Promise<void> {
    const enough = deferred();
    const cancel = this.clock.after(ms, enough.resolve);
    work.then(
      () => enough.resolve(),
      () => enough.resolve(),
    );
    return enough.promise.finally(cancel);
  }
}
