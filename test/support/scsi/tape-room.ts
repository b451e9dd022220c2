// A fake tape library or a drive alone, the hosts that are cabled to it, and the hands of the people around it.
import { type Clock, sleep } from '../../../base/clock.js';
import { FakeBus } from './bus.js';
import { type CartridgeOptions, FakeCartridge, type Stranger, STRANGERS } from './cartridge.js';
import { contentOf, type Element, FakeChanger } from './changer.js';
import type { CommandName } from './commands.js';
import type { FakeDevice, Rule, Surroundings } from './device.js';
import { FakeDrive } from './drive.js';
import { LTO9 } from './reel.js';
import { SENSE } from './sense.js';

const MIB = 2 ** 20;

export interface RoomOptions {
  /** One drive and no changer. The cartridges start on the shelf. */
  readonly alone?: boolean;
  readonly drives?: number;
  readonly cartridges?: number;
  readonly slots?: number;
  readonly mailSlots?: number;
  readonly capacityBytes?: number;
  readonly reserveBytes?: number;
  readonly bufferBytes?: number;
  readonly longestRecordBytes?: number;
  readonly like?: Surroundings['like'];
  readonly descriptorSense?: boolean;
  /** With it, all takes as long as on LTO-9. Without it, nothing takes time. */
  readonly clock?: Clock;
  /** Sets apart the serial numbers and barcodes of several rooms. One capital letter. */
  readonly letter?: string;
}

export type Place = 'slot' | 'mail' | 'drive' | 'shelf';

type Watcher = (device: FakeDevice, name: CommandName | undefined) => unknown;

export class TapeRoom {
  /** Every rule that a host has broken. A test should end with none. */
  readonly violations: { readonly rule: Rule; readonly detail: string }[] = [];
  readonly drives: readonly FakeDrive[];
  readonly changer: FakeChanger | undefined;
  /** Wherever they are. */
  readonly cartridges: FakeCartridge[] = [];
  readonly #watchers = new Set<Watcher>();
  readonly #hosts = new Map<string, FakeBus>();
  readonly #unplugged = new Set<FakeDevice>();
  readonly #letter: string;
  #order: (FakeDevice | 'disk')[];

  constructor(private readonly options: RoomOptions = {}) {
    const { alone = false, cartridges = 4, like = 'lto', clock } = options;
    this.#letter = options.letter ?? 'A';
    const around: Surroundings = {
      like,
      descriptorSense: options.descriptorSense ?? false,
      timed: clock !== undefined,
      nowSeconds: () => (clock?.monotonicUs() ?? 0) / 1e6,
      violate: (rule, detail) => this.violations.push({ rule, detail }),
    };
    const limits = {
      bufferBytes: options.bufferBytes ?? LTO9.bufferBytes,
      longestRecordBytes: options.longestRecordBytes ?? (like === 'mhvtl' ? MIB / 4 : 8 * MIB),
    };
    this.drives = Array.from(
      { length: alone ? 1 : (options.drives ?? 2) },
      (_, index) => new FakeDrive(`DRIVE${this.#letter}${index}`, around, limits),
    );
    const [slots, mailSlots] = [options.slots ?? cartridges + 4, options.mailSlots ?? 2];
    this.changer = alone ? undefined : new FakeChanger(`CHANGER${this.#letter}`, around, this.drives, slots, mailSlots);
    // The drives' paths are not in the order of their elements.
    this.#order = ['disk', ...this.devices.reverse()];
    for (let count = 0; count < cartridges; count++) this.put(this.buy(), alone ? 'shelf' : 'slot');
  }

  get devices(): FakeDevice[] {
    return [...this.drives, ...(this.changer ? [this.changer] : [])];
  }

  get serial(): string {
    return (this.changer ?? this.drives[0]).serial;
  }

  /** As `--library` takes it. */
  get location(): string {
    return `scsi:${this.serial}`;
  }

  /** Calls it before each command, so that a test can choose its moment. Returns the function that stops that. */
  watch(watcher: Watcher): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  /** Devices tell hosts apart, but not the processes of one host. */
  bus(host = 'host'): FakeBus {
    const { clock } = this.options;
    const bus =
      this.#hosts.get(host) ??
      new FakeBus(host, {
        attached: () => this.#order.map((each) => (each !== 'disk' && this.#unplugged.has(each) ? 'unplugged' : each)),
        wait: async (seconds) => (clock && seconds > 0 ? sleep(clock, seconds * 1000) : undefined),
        violate: (rule, detail) => this.violations.push({ rule, detail }),
        announce: (device, name) => this.#watchers.forEach((watcher) => watcher(device, name)),
      });
    this.#hosts.set(host, bus);
    return bus;
  }

  cartridge(barcode: string): FakeCartridge {
    const found = this.cartridges.find((each) => each.barcode === barcode);
    if (!found) throw new Error(`There is no cartridge ${barcode}.`);
    return found;
  }

  /** A new blank cartridge, on the shelf. */
  buy(options: Partial<CartridgeOptions> = {}): FakeCartridge {
    const name = `${this.#letter}${String(this.cartridges.length + 1).padStart(5, '0')}`;
    const cartridge = new FakeCartridge(`MEDIUM${name}`, {
      barcode: `${name}${options.worm ? 'LZ' : 'L9'}`,
      capacityBytes: this.options.capacityBytes ?? 8 * MIB,
      reserveBytes: this.options.reserveBytes ?? 2 * MIB,
      ...options,
    });
    this.cartridges.push(cartridge);
    return cartridge;
  }

  /** A cartridge that another program has written, on the shelf. */
  borrow(kind: Stranger, options: Partial<CartridgeOptions> = {}): FakeCartridge {
    return Object.assign(STRANGERS[kind](this.buy(options)), { foreign: true });
  }

  placeOf(cartridge: FakeCartridge): Place {
    if (this.drives.some((drive) => drive.cartridge === cartridge)) return 'drive';
    return (this.#elementOf(cartridge)?.kind as Place | undefined) ?? 'shelf';
  }

  /** A person moves a cartridge from wherever it is: to the place with this index, or else to the first free one. */
  put(cartridge: FakeCartridge, place: Place, index?: number): FakeCartridge {
    if (place === 'shelf') {
      this.#take(cartridge);
      return cartridge;
    }
    const places: Element[] = this.changer?.all(place) ?? [];
    if (!this.changer && place === 'drive') places.push({ kind: 'drive', address: 0, drive: this.drives[0] });
    const element = index === undefined ? places.find((each) => !contentOf(each)) : places[index];
    if (!element || contentOf(element)) throw new Error(`No ${place} is free for ${cartridge.barcode}.`);
    this.#take(cartridge);
    if (element.drive) element.drive.insert(cartridge);
    else element.held = cartridge;
    this.#touched(element);
    return cartridge;
  }

  /** A person puts each where the other was. */
  swap(one: FakeCartridge, other: FakeCartridge): void {
    const [here, there] = [one, other].map((cartridge) => {
      const place = this.placeOf(cartridge);
      const index = place === 'shelf' ? 0 : this.changer?.all(place).indexOf(this.#elementOf(cartridge)!);
      return [place, index] as const;
    });
    this.#take(one);
    this.#take(other);
    this.put(one, ...there);
    this.put(other, ...here);
  }

  /** Each drive's buffer is lost, but for its first `kept` objects. */
  reset({ powerLost = false, kept = 0 } = {}): void {
    for (const drive of this.drives) drive.reset(powerLost, kept);
    this.changer?.reset(powerLost);
  }

  unplug(device: FakeDevice): void {
    this.#unplugged.add(device);
    for (const bus of this.#hosts.values()) bus.disconnect(device);
  }

  plugIn(device: FakeDevice): void {
    if (this.#unplugged.delete(device)) device.reset();
  }

  /** The devices go and come back, each at the path that another had. */
  renumber(): void {
    for (const device of this.devices) this.unplug(device);
    this.#order = [...this.#order.slice(1), this.#order[0]];
    for (const device of this.devices) this.plugIn(device);
  }

  #elementOf(cartridge: FakeCartridge): Element | undefined {
    return this.changer?.elements.find((element) => contentOf(element) === cartridge);
  }

  #take(cartridge: FakeCartridge): void {
    const element = this.#elementOf(cartridge);
    const drive = this.drives.find((each) => each.cartridge === cartridge);
    if (drive?.holdsOn && drive.removalPrevented)
      throw new Error(`${drive.serial} does not eject ${cartridge.barcode}.`);
    drive?.take();
    if (!element) return;
    element.held = undefined;
    this.#touched(element);
  }

  #touched(element: Element): void {
    element.source = undefined;
    this.changer?.attend(element.kind === 'mail' ? SENSE.mailSlotUsed : SENSE.mediumChanged);
  }
}
