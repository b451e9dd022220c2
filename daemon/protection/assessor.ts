// Works out how well a mounted store is protected, from the catalog and a fresh look at the libraries.
import { deferred } from '../../base/waiting.js';
import type { FileSystem } from '../../fs/file-system.js';
import { Losses, type Loss } from '../../fs/tiering/losses.js';
import type { Device, Shortage, Survival } from '../../hsm/index.js';

export interface Assessment {
  /** Both are undefined while a large store is first counted. */
  readonly survival: Survival | undefined;
  readonly shortage: Shortage | undefined;
  /** Undefined while a large loss is first counted. */
  readonly loss: Loss | undefined;
  /** Set if the key file no longer holds the key in use. */
  readonly keyProblem?: string | undefined;
}

/** Looking at a cartridge's file blocks the thread, so a larger library is left to upkeep's slower round. */
const MOST_LOOKED_AT = 256;
const PATIENCE_PAGES = 32;
const PATIENCE_MS = 500;

const assessors = new WeakMap<FileSystem, Assessor>();

export function assessorOf(fs: FileSystem): Assessor {
  const assessor = assessors.get(fs) ?? new Assessor(fs);
  assessors.set(fs, assessor);
  return assessor;
}

export function isQuickToSurvey({ library }: Device): boolean {
  const { remote, slowInventory } = library.traits;
  return !remote && !slowInventory && library.cartridges().length <= MOST_LOOKED_AT;
}

class Assessor {
  /** Why the last try left copies unmade, and why the last drill failed. */
  readonly causes: { mending?: string | undefined; drill?: string | undefined } = {};
  /** One for each migrator that is connected. */
  readonly migrators = new Set<AbortSignal>();
  readonly #losses: Losses;
  #confirming = false;

  constructor(private readonly fs: FileSystem) {
    this.#losses = new Losses(fs);
  }

  async assess(): Promise<Assessment> {
    await this.#look();
    const count = await this.fs.hsm.copies.count(PATIENCE_PAGES);
    if (!count) return { survival: undefined, shortage: undefined, loss: undefined };
    return { ...count, loss: await this.#losses.current(count.shortage.bare) };
  }

  /** A library that is slow to answer holds it up only briefly, and one that fails is upkeep's to report. */
  async #look(): Promise<void> {
    const {
      hsm: { libraries, gate, pools },
      options,
    } = this.fs;
    await libraries.refresh(options.devices.filter(isQuickToSurvey)).catch(() => undefined);
    if (this.#confirming) return;
    this.#confirming = true;
    const enough = deferred();
    const cancel = options.clock.after(PATIENCE_MS, enough.resolve);
    const sources = pools.sources().filter(({ library }) => library.absence !== undefined);
    const confirmed = Promise.allSettled([
      gate.confirm(undefined, false),
      libraries.refresh(options.devices.filter(({ library }) => library.traits.slowInventory)),
      ...sources.map(({ library }) => library.epoch()),
    ]);
    await Promise.race([confirmed.then(() => (this.#confirming = false)), enough.promise]);
    cancel();
  }
}
