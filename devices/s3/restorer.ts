// Asks for cold objects to be restored, and finds out with few requests when they are.
import type { Cancel, Clock } from '../../base/clock.js';
import { asError } from '../../base/errors.js';
import { closedError } from '../library-errors.js';
import type { Address, Restore } from '../library.js';
import { blockKey } from '../objects/keys.js';
import { DEFAULT_RESTORE_DAYS, restoreSeconds, tierFor, type ColdOptions } from './classes.js';
import type { ObjectState, Storage } from './storage.js';

interface Waiter {
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

interface Wanted extends Address {
  readonly key: string;
  readonly waiters: Set<Waiter>;
  readonly sinceUs: number;
  /** When this process last asked for it. */
  askedUs?: number;
  /** How long it may take. Unset until it is known to need a restore. */
  seconds?: number;
}

const ASKED_AT_ONCE = 8;
/** The pause between looks is this share of the time since the last request, within these bounds. */
const PAUSE = { share: 1 / 8, leastMs: 500, mostMs: 300_000 };
/** Restores that were asked for together end together, so a few that are not done speak for all. */
const SPARE_LOOKS = 3;
/** An object that still shows no restore this long after it was asked for has none: it has expired unseen. */
const REGISTERED_US = 60e6;

export class Restorer {
  readonly #wanted = new Map<string, Wanted>();
  /** Both are in the order of their turns. */
  readonly #unasked = new Set<Wanted>();
  readonly #underWay = new Set<Wanted>();
  #askers = 0;
  #lastAskedUs = 0;
  #nextLook: { readonly atUs: number; readonly cancel: Cancel } | undefined;
  #looking = false;
  #closed = false;

  constructor(
    private readonly storage: Storage,
    private readonly options: ColdOptions,
    private readonly clock: Clock,
  ) {}

  /** Resolves once the block can be read, or is found to be gone. Callers that overlap share one restore. */
  request({ label, position }: Address, signal?: AbortSignal): Promise<void> {
    const key = blockKey(label, position);
    let leave = (): void => {};
    return new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.#closed) throw closedError(this.storage.location);
      const known = this.#wanted.get(key);
      const wanted = known ?? { key, label, position, waiters: new Set(), sinceUs: this.clock.monotonicUs() };
      const waiter = { resolve, reject };
      wanted.waiters.add(waiter);
      leave = () => {
        wanted.waiters.delete(waiter);
        if (wanted.waiters.size === 0) this.#end(wanted);
        reject(asError(signal?.reason));
      };
      signal?.addEventListener('abort', leave);
      if (known) return;
      this.#wanted.set(key, wanted);
      this.#unasked.add(wanted);
      if (this.#askers < ASKED_AT_ONCE) void this.#ask();
    }).finally(() => signal?.removeEventListener('abort', leave));
  }

  /** `usualSeconds` stands for those that have not been looked at yet. */
  list(usualSeconds: number): Restore[] {
    const nowUs = this.clock.monotonicUs();
    return [...this.#wanted.values()].map(({ label, position, sinceUs, seconds }) => {
      const waitedSeconds = (nowUs - sinceUs) / 1e6;
      const expectedSeconds = Math.max(0, (seconds ?? usualSeconds) - waitedSeconds);
      return { label, position, waitedSeconds, expectedSeconds, asked: seconds !== undefined };
    });
  }

  close(): void {
    this.#closed = true;
    for (const wanted of this.#wanted.values()) this.#end(wanted, closedError(this.storage.location));
  }

  #isWanted(wanted: Wanted): boolean {
    return this.#wanted.get(wanted.key) === wanted;
  }

  #end(wanted: Wanted, error?: Error): void {
    if (!this.#isWanted(wanted)) return;
    this.#wanted.delete(wanted.key);
    for (const line of [this.#unasked, this.#underWay]) line.delete(wanted);
    for (const { resolve, reject } of wanted.waiters) {
      if (error) reject(error);
      else resolve();
    }
    if (this.#underWay.size === 0) this.#schedule();
  }

  async #ask(): Promise<void> {
    this.#askers++;
    for (const wanted of this.#unasked) {
      this.#unasked.delete(wanted);
      try {
        await this.#advance(wanted);
        if (!this.#isWanted(wanted)) continue;
        this.#underWay.add(wanted);
        this.#lastAskedUs = this.clock.monotonicUs();
        this.#schedule();
      } catch (error) {
        // The rest would fail alike, and each only after all its attempts.
        for (const other of [wanted, ...this.#unasked]) this.#end(other, asError(error));
      }
    }
    this.#askers--;
  }

  /** Looks at an object, and asks for it only if no restore is under way. False if there was nothing to do but wait. */
  async #advance(wanted: Wanted): Promise<boolean> {
    const state = await this.storage.stat(wanted.key);
    if (!state || state.readiness === 'ready') {
      this.#end(wanted);
      return true;
    }
    const mayAsk = this.clock.monotonicUs() - (wanted.askedUs ?? -Infinity) > REGISTERED_US;
    const asks = state.readiness === 'cold' && mayAsk && this.#isWanted(wanted);
    if (asks) await this.#restore(wanted, state);
    wanted.seconds = restoreSeconds(state.storageClass, this.options.restoreTier);
    return asks;
  }

  async #restore(wanted: Wanted, { storageClass, tiered }: ObjectState): Promise<void> {
    const { restoreTier, restoreDays = DEFAULT_RESTORE_DAYS } = this.options;
    await this.storage.restore(wanted.key, tierFor(storageClass, restoreTier), tiered ? undefined : restoreDays);
    wanted.askedUs = this.clock.monotonicUs();
  }

  #schedule(): void {
    const nowUs = this.clock.monotonicUs();
    const { share, leastMs, mostMs } = PAUSE;
    const pauseMs = Math.min(mostMs, Math.max(leastMs, ((nowUs - this.#lastAskedUs) / 1000) * share));
    const atUs = nowUs + pauseMs * 1000;
    const idle = this.#underWay.size === 0;
    if (this.#looking || (!idle && this.#nextLook && this.#nextLook.atUs <= atUs)) return;
    this.#nextLook?.cancel();
    this.#nextLook = idle ? undefined : { atUs, cancel: this.clock.after(pauseMs, () => void this.#look()) };
  }

  /** Each that has news earns a look at two more. An outage ends no wait, as the restores go on regardless. */
  async #look(): Promise<void> {
    [this.#looking, this.#nextLook] = [true, undefined];
    const line = [...this.#underWay];
    for (let [at, spare] = [0, SPARE_LOOKS]; at < line.length && spare > 0;) {
      const some = line.slice(at, at + Math.min(spare, ASKED_AT_ONCE));
      at += some.length;
      const hasNews = (wanted: Wanted): Promise<boolean> => {
        if (!this.#underWay.delete(wanted)) return Promise.resolve(true);
        this.#underWay.add(wanted);
        return this.#advance(wanted).catch(() => false);
      };
      for (const news of await Promise.all(some.map(hasNews))) spare += news ? 1 : -1;
    }
    this.#looking = false;
    this.#schedule();
  }
}
