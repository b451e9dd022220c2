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
  #byLabel: Map<string, Shelved> | undefined;

  constructor(
    readonly devices: readonly Device[],
    private readonly map: ArchiveMap,
    private readonly ledger: Ledger,
  ) {}

  all(): Shelved[] {
    return this.devices.flatMap((device) => device.library.cartridges().map((cartridge) => ({ ...cartridge, device })));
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
  survey(): Promise<void> {
    return this.refresh(this.devices.filter((device) => !this.#surveyed.has(device)));
  }

  /** A cartridge is not given up while a library that might hold it has not answered. */
  isMissing(label: string): boolean {
    const cartridge = this.find(label);
    if (cartridge) return cartridge.place === 'missing';
    return this.devices.every((device) => this.#surveyed.has(device) || !device.library.traits.remote);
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
