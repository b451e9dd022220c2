// How often a daemon looks at an archive whose requests are paid for.
import type { Service } from './methods/method.js';

export const POLL_MS = 5000;
/** One listing a minute comes to 44,640 in a month. */
const SLOWEST_MS = 60_000;
const LAG_MS = 60_000;

function isPaidFor({ fs: { options } }: Service): boolean {
  return options.devices.length > 0 && options.devices.every(({ library }) => library.traits.space === 'paid');
}

/** The longest time between two looks by a task that would like to look every `stepMs`. */
function slowestMs(service: Service, stepMs: number): number {
  return isPaidFor(service) ? SLOWEST_MS : stepMs;
}

/** The lag beyond which a follower is late. Unless it is set, it allows for the polls. */
export function mostLagMs(service: Service): number {
  const { poll = slowestMs(service, POLL_MS), max_lag: given } = service.config.follow ?? {};
  return given ?? Math.max(LAG_MS, 3 * poll);
}

/** Lets ever more steps pass between two looks, for as long as nothing happens. */
export class Pace {
  #sign: unknown;
  #pauseMs = 0;
  #waitedMs = 0;

  /** `signOfLife` gives another value when something has happened. It is asked at every step. */
  constructor(
    private readonly service: Service,
    private readonly stepMs: number,
    private readonly signOfLife: () => unknown,
  ) {}

  /** To be called every `stepMs`. */
  isDue(): boolean {
    const sign = this.signOfLife();
    if (sign !== this.#sign) [this.#sign, this.#pauseMs] = [sign, 0];
    this.#waitedMs += this.stepMs;
    if (this.#waitedMs < Math.min(this.#pauseMs, slowestMs(this.service, this.stepMs))) return false;
    this.#pauseMs = Math.min(SLOWEST_MS, Math.max(this.stepMs, 2 * this.#pauseMs));
    this.#waitedMs = 0;
    return true;
  }
}
