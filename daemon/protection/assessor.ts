// Works out how well a mounted store is protected, from the catalog and a fresh look at the libraries.
import type { FileSystem } from '../../fs/file-system.js';
import { Losses, type Loss } from '../../fs/tiering/losses.js';
import type { Device } from '../../hsm/archive/cartridges.js';
import type { FoundBatch } from '../../hsm/archive/metadata/scan.js';
import type { Tally } from '../../hsm/protection/census.js';
import { survivalOf, SURVIVES_NOTHING, type Survival, type Survives } from '../../hsm/protection/survival.js';
import { deferred } from '../../base/waiting.js';

export interface Shortage {
  /** Of data and metadata with fewer good copies than they should have. */
  readonly bytes: number;
  readonly segments: number;
  /** The missing cartridges that held some of those copies. */
  readonly missing: readonly string[];
  /** Those of them that held the last good copy of some data. */
  readonly lastHolders: readonly string[];
  /** The data with no good copy in the archive. It may still be on disk. */
  readonly bare: readonly Tally[];
}

export interface Assessment {
  /** Both are undefined while a large store is first counted. */
  readonly survival: Survival | undefined;
  readonly shortage: Shortage | undefined;
  /** Undefined while a large loss is first counted. */
  readonly loss: Loss | undefined;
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
  return !library.traits.remote && library.cartridges().length <= MOST_LOOKED_AT;
}

class Assessor {
  /** Why the last try left copies unmade, and why the last drill failed. */
  readonly causes: { mending?: string | undefined; drill?: string | undefined } = {};
  /** One for each migrator that is connected. */
  readonly migrators = new Set<AbortSignal>();
  readonly #losses: Losses;
  /** What held when the archive last knew of all its copies. */
  #described: Survives = SURVIVES_NOTHING;
  #followed: Pick<Tally, 'metadata' | 'labels'>[] = [];
  #confirming = false;

  constructor(private readonly fs: FileSystem) {
    this.#losses = new Losses(fs);
  }

  /** A follower's catalog lists no metadata, so the chain is taken from what it found in the archive. */
  follow(batches: readonly FoundBatch[]): void {
    const { epoch, throughUs } = this.fs.hsm.shipper.shipped;
    const applied = batches.filter((batch) => batch.epoch === epoch && batch.through <= throughUs);
    const start = Math.max(0, ...applied.map(({ checkpoint, through }) => (checkpoint ? through : 0)));
    const chain = applied.filter(({ checkpoint, through }) => through > start || (checkpoint && through === start));
    const parts = start > 0 ? chain.flatMap((batch) => batch.parts) : [];
    this.#followed = parts.map((copies) => ({
      metadata: true,
      labels: [...new Set(copies.map(({ label }) => label))],
    }));
  }

  async assess(): Promise<Assessment> {
    const { protection } = this.fs.hsm;
    await this.#look();
    await protection.census.update(PATIENCE_PAGES);
    const tallies = protection.census.tallies();
    if (!tallies) return { survival: undefined, shortage: undefined, loss: undefined };
    const [survival, shortage] = [this.#survival(tallies), this.shortage(tallies)];
    return { survival, shortage, loss: await this.#losses.current(shortage.bare) };
  }

  shortage(tallies: readonly Tally[]): Shortage {
    const { cartridges, protection } = this.fs.hsm;
    const standing = protection.standing();
    const short = tallies.filter((tally) => standing.lacking(tally).length > 0);
    const bare = short.filter((tally) => !tally.metadata && standing.good(tally).length === 0);
    const missingOf = (some: readonly Tally[]): string[] =>
      [...new Set(some.flatMap(({ labels }) => labels))].filter((label) => cartridges.isMissing(label)).sort();
    return {
      bytes: short.reduce((sum, { bytes }) => sum + bytes, 0),
      segments: short.reduce((sum, { segments }) => sum + segments, 0),
      missing: missingOf(short),
      lastHolders: missingOf(bare),
      bare,
    };
  }

  /** A library that is slow to answer holds it up only briefly, and one that fails is upkeep's to report. */
  async #look(): Promise<void> {
    const { cartridges, gate, options } = this.fs.hsm;
    await cartridges.refresh(cartridges.devices.filter(isQuickToSurvey)).catch(() => undefined);
    if (this.#confirming) return;
    this.#confirming = true;
    const enough = deferred();
    const cancel = options.clock.after(PATIENCE_MS, enough.resolve);
    const confirmed = gate.confirm(undefined, false).catch(() => undefined);
    await Promise.race([confirmed.then(() => (this.#confirming = false)), enough.promise]);
    cancel();
  }

  #survival(tallies: readonly Tally[]): Survival {
    const { hsm } = this.fs;
    const found = survivalOf(hsm, [...tallies, ...this.#followed]);
    if (!hsm.protection.undescribed) this.#described = found.survives;
    const both = (loss: keyof Survives): boolean => found.survives[loss] && this.#described[loss];
    return { ...found, survives: { disk: both('disk'), cartridge: both('cartridge'), library: both('library') } };
  }
}
