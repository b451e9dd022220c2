// Finds the library and the state of each cartridge.
import { LibraryError, type Cartridge } from '../../devices/library.js';
import type { Ledger } from '../gate/ledger.js';
import type { Sets } from '../pools/sets.js';
import type { Sources } from '../pools/sources.js';
import { awayError, sourceOf } from '../pools/stand-ins.js';
import type { ArchiveMap, Copy } from './archive-map.js';
import type { Device } from './drives/device.js';

export interface Shelved extends Cartridge {
  readonly device: Device;
}

export function isOnline(cartridge: Cartridge): boolean {
  return cartridge.place === 'slot' || cartridge.place === 'drive';
}

function shelvedIn(device: Device): Shelved[] {
  return device.library.cartridges().map((cartridge) => ({ ...cartridge, device }));
}

/** The cartridges of all libraries, by label. */
export class Cartridges {
  readonly #surveyed = new Set<Device>();
  readonly #failed = new WeakSet<Device>();
  /** Those whose inventory says nothing until they have answered. */
  readonly #awaited = new Set<Device>();
  /** Libraries of other stores, each with the error that says so. Their cartridges are left out. */
  readonly #disowned = new Map<Device, Error>();
  #byLabel: Map<string, Shelved> | undefined;

  constructor(
    private readonly options: { readonly devices: readonly Device[]; readonly away?: readonly string[] | undefined },
    private readonly map: ArchiveMap,
    private readonly ledger: Ledger,
    private readonly sets: Sets,
    readonly sources: Sources,
  ) {
    this.noteDevices([], options.devices);
  }

  /** The libraries that the store writes. */
  get devices(): readonly Device[] {
    return this.options.devices;
  }

  /** Call it when libraries, or the sets that are away, have changed. */
  noteDevices(gone: readonly Device[], come: readonly Device[]): void {
    for (const device of gone) for (const set of [this.#awaited, this.#surveyed, this.#disowned]) set.delete(device);
    for (const device of come)
      if (device.library.traits.remote || device.library.absence?.()) this.#awaited.add(device);
    this.#byLabel = undefined;
  }

  /** Whether every library has shown what it holds of this store. */
  get allAnswered(): boolean {
    return this.#disowned.size === 0 && [...this.#awaited].every((device) => this.#surveyed.has(device));
  }

  /** Whether a library has shown what it holds, and did not fail the last time that it was asked. */
  hasAnswered(device: Device): boolean {
    const unknown = this.#awaited.has(device) && !this.#surveyed.has(device);
    return !unknown && !this.#failed.has(device) && !this.#disowned.has(device) && !device.library.absence?.();
  }

  /** Notes that a library is another store's, or without a `refusal` that it is not. */
  disown(device: Device, refusal: Error | undefined): void {
    if (refusal) this.#disowned.set(device, refusal);
    else if (!this.#disowned.delete(device)) return;
    this.#byLabel = undefined;
  }

  /** Throws if one of these was last found to be another store's. */
  requireOwn(devices: readonly Device[] = this.devices): void {
    for (const [device, refusal] of this.#disowned) if (devices.includes(device)) throw refusal;
  }

  /** Why each library that is another store's is left alone. */
  refusals(): Error[] {
    return [...this.#disowned.values()];
  }

  /** Why each local library that is not in its place is not. */
  absences(): Error[] {
    return this.devices.flatMap(({ library }) => library.absence?.() ?? []);
  }

  /** Throws if these pools show no cartridge at hand because their library is away, absent or another store's. */
  requirePresent(pools: readonly string[]): void {
    if (this.all().some((cartridge) => pools.includes(cartridge.pool) && isOnline(cartridge))) return;
    const away = pools.find((pool) => this.options.away?.includes(pool));
    if (away !== undefined) throw awayError(away);
    if (this.all().some(({ pool }) => pools.includes(pool))) return;
    this.requireOwn();
    const [absence] = this.absences();
    if (absence) throw absence;
  }

  /** The store's own, those that are off site included. Those of sources are only found by their labels. */
  all(): Shelved[] {
    const own = this.devices.filter((device) => !this.#disowned.has(device));
    return [...own, ...this.sets.standIns()].flatMap(shelvedIn);
  }

  /** Whether it holds something that is not this store's. */
  isForeign({ label, usedBytes, foreign }: Cartridge): boolean {
    return foreign !== undefined || (usedBytes > 0 && this.map.cartridge(label).state === 'blank');
  }

  /** From an inventory that may be as old as the present turn of the event loop. */
  find(label: string): Shelved | undefined {
    if (!this.#byLabel) {
      this.#byLabel = new Map(
        [...this.all(), ...this.sources.devices.flatMap(shelvedIn)].map((cartridge) => [cartridge.label, cartridge]),
      );
      queueMicrotask(() => (this.#byLabel = undefined));
    }
    return this.#byLabel.get(label);
  }

  /** As `find`, but first asks the libraries that might hold it, if it is not known. One that fails hides no other. */
  async locate(label: string): Promise<Shelved> {
    const source = sourceOf(label);
    const device = source === undefined ? undefined : this.sources.device(source);
    if (source !== undefined && !device) {
      throw new LibraryError('offline', `It lies in the adopted archive ${source}, which varve.toml does not name.`);
    }
    const known = this.find(label);
    if (known && (source === undefined || isOnline(known))) return known;
    const ask = async (asked: Device): Promise<Shelved> => {
      await this.refresh([asked]);
      const found = this.find(label);
      if (!found) throw new LibraryError('offline', `Cartridge ${label} is missing from the library.`);
      return found;
    };
    return Promise.any((device ? [device] : this.devices).map(ask)).catch(({ errors }: { errors: Error[] }) => {
      const isMissing = (error: Error): boolean => error instanceof LibraryError && error.fault === 'offline';
      throw errors.find((error) => !isMissing(error)) ?? errors[0] ?? awayError(this.options.away?.[0] ?? '');
    });
  }

  /** Takes every inventory again. Tries all libraries before it reports a failure. */
  async refresh(devices: readonly Device[] = this.devices): Promise<void> {
    const results = await Promise.allSettled(
      devices.map(async (device) => {
        await device.library.refresh().catch((error: unknown) => {
          this.#failed.add(device);
          throw error;
        });
        this.#failed.delete(device);
        this.#surveyed.add(device);
      }),
    );
    this.#byLabel = undefined;
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  /** Takes the inventory of each library that has not answered since the mount began. */
  async survey(): Promise<void> {
    await this.refresh(this.devices.filter((device) => !this.#surveyed.has(device)));
    this.requireOwn();
  }

  /** A cartridge is not given up while a library that might hold it has not answered. */
  isMissing(label: string): boolean {
    const cartridge = this.find(label);
    // A source may only be out of reach, and giving it up is the admin's choice.
    if (sourceOf(label) !== undefined) return false;
    if (cartridge) return cartridge.place === 'missing';
    return this.allAnswered;
  }

  /** The copies that are not known to be bad or gone. An exported cartridge can come back, so its copies count. */
  goodCopies(segment: number): Copy[] {
    return this.map.copies(segment).filter(({ good, label, position }) => {
      const cartridge = good ? this.find(label) : undefined;
      return good && !this.isMissing(label) && !(cartridge && this.ledger.hasLost(cartridge, position));
    });
  }

  /** All copies, in the order in which to try them: good before bad, and cheap to reach before dear. */
  readingOrder(segment: number): Copy[] {
    const cost = ({ label, good }: Copy): number => {
      const cartridge = this.find(label);
      if (!cartridge || !isOnline(cartridge)) return 8;
      const { library } = cartridge.device;
      const { seekCost, readsByRequest, remote } = library.traits;
      if (remote && library.absence?.()) return 9;
      return (good ? 0 : 4) + (readsByRequest ? 3 : seekCost === 'none' ? 0 : cartridge.place === 'drive' ? 1 : 2);
    };
    return [...this.map.copies(segment)].sort((a, b) => cost(a) - cost(b));
  }
}
