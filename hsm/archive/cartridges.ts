// Finds the library and the state of each cartridge.
import type { Cartridge } from '../../devices/library.js';
import type { Ledger } from '../gate/ledger.js';
import type { ArchiveMap, Copy } from './archive-map.js';
import type { Device } from './drives/device.js';

export interface Shelved extends Cartridge {
  readonly device: Device;
}

export function isOnline(cartridge: Cartridge): boolean {
  return cartridge.place === 'slot' || cartridge.place === 'drive';
}

/** The cartridges of all libraries, by label. */
export class Cartridges {
  readonly #surveyed = new Set<Device>();
  /** Those whose inventory says nothing until they have answered. */
  readonly #awaited: ReadonlySet<Device>;
  /** Libraries of other stores, each with the error that says so. Their cartridges are left out. */
  readonly #disowned = new Map<Device, Error>();
  #byLabel: Map<string, Shelved> | undefined;

  constructor(
    readonly devices: readonly Device[],
    private readonly map: ArchiveMap,
    private readonly ledger: Ledger,
  ) {
    this.#awaited = new Set(devices.filter(({ library }) => library.traits.remote || library.absence?.()));
  }

  /** Whether every library has shown what it holds of this store. */
  get allAnswered(): boolean {
    return this.#disowned.size === 0 && [...this.#awaited].every((device) => this.#surveyed.has(device));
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

  /** Why each local library that is not in its place is not. */
  absences(): Error[] {
    return this.devices.flatMap(({ library }) => library.absence?.() ?? []);
  }

  all(): Shelved[] {
    const own = this.devices.filter((device) => !this.#disowned.has(device));
    return own.flatMap((device) => device.library.cartridges().map((cartridge) => ({ ...cartridge, device })));
  }

  /** Whether it holds something that is not this store's. */
  isForeign({ label, usedBytes }: Cartridge): boolean {
    return usedBytes > 0 && this.map.cartridge(label).state === 'blank';
  }

  /** From an inventory that may be as old as the present turn of the event loop. */
  find(label: string): Shelved | undefined {
    if (!this.#byLabel) {
      this.#byLabel = new Map(this.all().map((cartridge) => [cartridge.label, cartridge]));
      queueMicrotask(() => (this.#byLabel = undefined));
    }
    return this.#byLabel.get(label);
  }

  /** Takes every inventory again. Tries all libraries before it reports a failure. */
  async refresh(devices: readonly Device[] = this.devices): Promise<void> {
    const results = await Promise.allSettled(
      devices.map(async (device) => {
        await device.library.refresh();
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
      const { seekCost, readsByRequest } = cartridge.device.library.traits;
      return (good ? 0 : 4) + (readsByRequest ? 3 : seekCost === 'none' ? 0 : cartridge.place === 'drive' ? 1 : 2);
    };
    return [...this.map.copies(segment)].sort((a, b) => cost(a) - cost(b));
  }
}
