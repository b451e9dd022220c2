// Pools that come and go while the store is mounted: new ones, those that go off site, and adopted archives.
import { Failure } from '../../base/errors.js';
import { deferred } from '../../base/waiting.js';
import { closeDevices, type Device } from '../archive/drives/device.js';
import { estimateReading, type Estimate } from '../archive/estimate.js';
import type { Target } from '../archive/target.js';
import { bytesOnlyIn, giveUpSource, requireDispensable, type Parting } from '../gate/parting.js';
import type { Parts } from '../parts.js';
import { describeSet, lackedBy, membersOf, sealSet } from '../pools/export.js';
import type { OffSiteSet } from '../pools/sets.js';
import type { SourceLibrary } from '../pools/source-library.js';
import { isAdopted } from '../pools/sources.js';
import { sourceOf } from '../pools/stand-ins.js';
import { missingIn, takeStock } from '../pools/stock.js';
import { adoptedSegments, takeIn } from '../pools/take-in.js';
import type { Kind } from '../protection/census.js';
import { mendAll } from '../protection/mend.js';
import type { Watching } from '../watching.js';
import type { Cache } from './cache.js';

/** What the settings now say, and the libraries that come and go with that. Those that go are closed. */
export interface Arrangement {
  readonly target: Target;
  readonly away: readonly string[];
  readonly add?: readonly Device[];
  readonly remove?: readonly Device[];
}

export interface Removal extends Parting, Watching {
  /** Gives up the data that cannot be moved. */
  readonly allowMissing: boolean;
  /** Called once nothing needs the pool. It takes the pool out of the settings. */
  readonly finish: () => Arrangement;
}

const PATIENCE_MS = 5000;

export class Pools {
  readonly #parts: Parts;

  constructor(
    parts: Parts,
    private readonly cache: Cache,
  ) {
    this.#parts = parts;
  }

  /** For a library that is about to join: rejects unless it is unused, or as this store left it. It writes nothing. */
  vet(device: Device): Promise<void> {
    return this.#parts.gate.descent.vet(device);
  }

  /** Calls `decide` while nothing is written to the archive, and does as it says. */
  rearrange(decide: () => Arrangement, signal?: AbortSignal): Promise<void> {
    return this.#parts.turns.take(() => this.#apply(decide()), signal);
  }

  /** Makes a library this store's, so that no other store takes it. */
  claim(device: Device): Promise<void> {
    return this.#parts.gate.descent.claim(device);
  }

  /** The sets that are off site. */
  away(): OffSiteSet[] {
    return this.#parts.sets.away();
  }

  /** The pools whose set is back, and has not caught up. */
  returning(): string[] {
    return this.#parts.sets.returning();
  }

  /** Notes what has been seen of a pool that is away. */
  note(pool: string, seen: Partial<Pick<OffSiteSet, 'left' | 'refusal' | 'throughUs'>>): void {
    const { sets } = this.#parts;
    sets.save(sets.all().map((set) => (set.pool === pool ? { ...set, ...seen } : set)));
  }

  /** Has the copies that these pools no longer hold stop counting. It reads no data. */
  takeStock(pools: readonly string[], signal?: AbortSignal): Promise<void> {
    return takeStock(this.#parts, pools, signal);
  }

  /** For a library that is to take the place of a pool's: a cartridge of which it lacks something. */
  missingIn(pool: string, { library }: Device): Promise<string | undefined> {
    return missingIn(this.#parts, pool, library);
  }

  /** How much of the archive the pool has no copy of at hand, and how much data no other pool has. */
  async measure(parting: Parting, signal?: AbortSignal): Promise<{ lackedBytes: number; soleBytes: number }> {
    const parts = this.#parts;
    const lacked = await lackedBy(parts, membersOf(parts, parting.pool), signal);
    const lackedBytes = lacked.reduce((sum, { bytes }) => sum + bytes, 0);
    return { lackedBytes, soleBytes: await bytesOnlyIn(parts, parting, signal) };
  }

  /**
   * Gives the pool all that is archived, unless it is to go `asItIs`, and records it as a set. `leave` then takes it
   * out, before anything else can be written.
   */
  takeOut(
    pool: string,
    leave: (set: OffSiteSet) => Arrangement,
    { asItIs, ...watching }: Watching & { readonly asItIs: boolean },
  ): Promise<OffSiteSet> {
    const parts = this.#parts;
    const { turns, sets, journal, protection } = parts;
    const { signal } = watching;
    const work = async (): Promise<OffSiteSet> => {
      if (!asItIs) await this.takeStock([pool], signal);
      const causes = asItIs ? [] : [...(await mendAll(parts, watching)).problems];
      return turns.take(async (turn) => {
        const found = await (asItIs ? describeSet(parts, pool, signal) : sealSet(parts, turn, pool, causes));
        const away = sets.away();
        const earlier = sets.all().find((some) => some.pool === pool && !away.includes(some));
        // One that leaves again before it has caught up is as old as it was.
        const labels = [...new Set([...(earlier?.labels ?? []), ...found.labels])];
        const set = found.throughUs === 0 && earlier ? { ...earlier, labels, left: false } : found;
        sets.save([...sets.all().filter((some) => some.pool !== pool || away.includes(some)), set]);
        await journal.sync();
        await this.#apply(leave(set));
        return set;
      }, signal);
    };
    return protection.standstill.take(work, signal);
  }

  /** For a pool that is in no target: moves what only it holds, and parts with it. Nothing in it is erased. */
  remove(removal: Removal): Promise<void> {
    const parts = this.#parts;
    const { turns, protection, journal, shipper, sources, sets, gate } = parts;
    const { pool, signal, allowMissing } = removal;
    const work = async (): Promise<void> => {
      protection.leaving.add(pool);
      try {
        await this.takeStock(parts.options.target.flat(), signal);
        const cause = await this.#empty(removal);
        await turns.take(async (turn) => {
          if (!allowMissing) await requireDispensable(parts, gate.descent, turn, removal, cause);
          // The rest of the archive gets metadata of its own while the pool still has the old.
          await shipper.ship(turn, { checkpoint: true });
          await giveUpSource(parts, turn, pool);
          await this.#apply(removal.finish());
          sets.save(sets.all().filter((set) => set.pool !== pool));
          await closeDevices([sources.detach(pool) ?? []].flat());
        }, signal);
      } finally {
        protection.leaving.delete(pool);
      }
      await parts.archive.describe(signal);
      await journal.sync();
    };
    return protection.standstill.take(work, signal);
  }

  attachSource(source: SourceLibrary): void {
    this.#parts.sources.attach(source);
    this.#parts.cartridges.noteDevices([], []);
  }

  /** For a source from which nothing was adopted after all. */
  async detachSource(name: string): Promise<void> {
    await closeDevices([this.#parts.sources.detach(name) ?? []].flat());
  }

  /** The libraries of adopted archives, with the name of their pool before each label. */
  sources(): Device[] {
    return this.#parts.sources.devices;
  }

  /** Whether a library answers. One that takes more than a few seconds counts as one that does not. */
  async reaches(device: Device): Promise<boolean> {
    const { cartridges, options } = this.#parts;
    const enough = deferred<boolean>();
    const cancel = options.clock.after(PATIENCE_MS, () => enough.resolve(false));
    const asked = cartridges.refresh([device]).then(
      () => cartridges.hasAnswered(device),
      () => false,
    );
    return Promise.race([asked, enough.promise]).finally(cancel);
  }

  /** Why an adopted archive cannot be read, as far as is known without waiting. */
  sourceAbsence(name: string): string | undefined {
    const device = this.#parts.sources.device(name);
    if (device && !device.library.absence?.() && this.#parts.protection.failingSources.has(name)) {
      return 'Some of it could not be read: that archive is damaged, or has been repacked.';
    }
    return device
      ? device.library.absence?.()?.finding
      : 'It cannot be opened: see its table in varve.toml, and the log.';
  }

  async reachesSource(name: string): Promise<boolean> {
    const device = this.#parts.sources.device(name);
    return (
      !!device && (await this.reaches(device)) && device.library.cartridges().some(({ usedBytes }) => usedBytes > 0)
    );
  }

  /** What reading would take, for filling a pool, for emptying it, or for copying all adopted data in. */
  async estimate(work: { fill: string } | { empty: string } | 'take in', signal?: AbortSignal): Promise<Estimate> {
    const parts = this.#parts;
    const isIn = (pool: string, { labels }: Kind): boolean =>
      labels.some((label) => parts.cartridges.find(label)?.pool === pool || sourceOf(label) === pool);
    const isRead = (kind: Kind): boolean => {
      if (work === 'take in') return isAdopted(kind.labels);
      if ('fill' in work) return !isAdopted(kind.labels) && !isIn(work.fill, kind);
      return kind.labels.length > 0 && kind.labels.every((label) => isIn(work.empty, { ...kind, labels: [label] }));
    };
    const segments = new Set<number>();
    for await (const ids of parts.protection.census.segments((kind) => !kind.metadata && isRead(kind), signal)) {
      for (const id of ids) segments.add(id);
    }
    await this.cache.surveyCopies(segments, signal);
    return estimateReading(parts, segments);
  }

  /** Whether a tree was ever adopted under this name. */
  wasSource(name: string): boolean {
    return this.#parts.sources.origin(name) !== undefined;
  }

  /** Copies into the store's own pools what lies only in the named source, or in any. */
  async takeIn(source: string | undefined, watching: Watching): Promise<void> {
    const parts = this.#parts;
    const segments = await adoptedSegments(parts, source, watching.signal);
    if (segments.length > 0)
      await takeIn(parts, segments, watching).finally(() => parts.archive.describe(watching.signal));
  }

  /** Resolves with what stood in the way, if anything did. */
  async #empty({ pool, signal, onProgress }: Removal): Promise<string | undefined> {
    try {
      await this.takeIn(pool, { signal, onProgress });
    } catch (error) {
      signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      return error.message;
    }
    return [...(await mendAll(this.#parts, { signal, onProgress })).problems][0];
  }

  async #apply({ target, away, add = [], remove = [] }: Arrangement): Promise<void> {
    const { options, cartridges, libraryRoom, protection, journal } = this.#parts;
    options.devices = [...options.devices.filter((device) => !remove.includes(device)), ...add];
    Object.assign(options, { target, away });
    cartridges.noteDevices(remove, add);
    libraryRoom.recount();
    if (!journal.readOnly) protection.saveSettings();
    await closeDevices(remove);
  }
}
