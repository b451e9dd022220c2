// A fake cartridge: its records and filemarks, its memory chip, and what a person can see of it.
import { SparseBytes } from '../sparse.js';

export type TapeObject = SparseBytes | 'filemark';

export const lengthOf = (object: TapeObject): number => (object === 'filemark' ? 0 : object.length);

export interface CartridgeOptions {
  /** Empty if it has none, or none that can be read. */
  readonly barcode: string;
  /** Up to the early warning. */
  readonly capacityBytes: number;
  /** From the early warning to the physical end. */
  readonly reserveBytes: number;
  readonly worm?: boolean;
  /** It has never been in a drive, and so its first load takes two hours. */
  readonly brandNew?: boolean;
}

export class FakeCartridge {
  barcode: string;
  capacityBytes: number;
  reserveBytes: number;
  brandNew: boolean;
  readonly worm: boolean;
  /** The tab on its case. */
  writeProtected = false;
  /** Any change to it is a violation. A test clears this when the admin gives the cartridge up. */
  foreign = false;
  /** It is of a generation that the drive cannot use. */
  incompatible = false;
  /** LTFS makes two. The objects are those of the first. */
  partitions = 1;
  /** A drive lost its power while writing, so that nothing marks the end of the data. */
  endMarkMissing = false;
  /** The objects before this one were reported to be flushed. */
  promised = 0;
  loads = 0;
  readonly unreadable = new Set<number>();
  readonly unwritable = new Set<number>();
  /** The host's attributes in the memory chip. */
  readonly attributes = new Map<number, { readonly format: number; readonly value: Buffer }>();
  readonly #objects: TapeObject[] = [];
  readonly #ends: number[] = [];
  readonly #filemarks: number[] = [];

  constructor(
    readonly serial: string,
    options: CartridgeOptions,
  ) {
    this.barcode = options.barcode;
    this.capacityBytes = options.capacityBytes;
    this.reserveBytes = options.reserveBytes;
    this.worm = options.worm ?? false;
    this.brandNew = options.brandNew ?? false;
  }

  get cleaning(): boolean {
    return this.barcode.startsWith('CLN');
  }

  get objects(): readonly TapeObject[] {
    return this.#objects;
  }

  get usedBytes(): number {
    return this.bytesBefore(this.#objects.length);
  }

  bytesBefore(position: number): number {
    return position === 0 ? 0 : this.#ends[position - 1];
  }

  filemarksBefore(position: number): number {
    return position === 0 ? 0 : this.#filemarks[position - 1];
  }

  /** Makes `position` the end of the data. */
  cut(position: number): void {
    this.#objects.length = this.#ends.length = this.#filemarks.length = position;
    this.promised = Math.min(this.promised, position);
    this.endMarkMissing = false;
    for (const bad of this.unreadable) if (bad >= position) this.unreadable.delete(bad);
  }

  add(object: TapeObject): void {
    this.#ends.push(this.usedBytes + lengthOf(object));
    this.#filemarks.push(this.filemarksBefore(this.#objects.length) + Number(object === 'filemark'));
    this.#objects.push(object);
  }

  /** As another machine would write it. */
  fill(objects: readonly (Buffer | TapeObject)[]): this {
    this.cut(0);
    for (const object of objects) this.add(Buffer.isBuffer(object) ? new SparseBytes(object) : object);
    this.promised = objects.length;
    return this;
  }

  /** Changes one bit of a record in a way that the drive does not notice. */
  rot(position: number, offset: number): void {
    const bytes = (this.#objects[position] as SparseBytes).bytes();
    bytes[offset] ^= 1;
    this.#objects[position] = new SparseBytes(bytes);
  }
}

function tarRecord(): Buffer {
  const record = Buffer.alloc(10_240);
  record.write('thesis.tex');
  record.write('ustar\x0000', 257);
  return record;
}

const ansiLabel = (rest: string) => Buffer.from(`VOL1${rest}`.padEnd(80));

/** What other programs leave on a tape. The last three are easily taken for a blank one. */
export const STRANGERS = {
  tar: (cartridge) => cartridge.fill([tarRecord(), tarRecord(), 'filemark', 'filemark']),
  ltfs(cartridge) {
    cartridge.partitions = 2;
    cartridge.attributes.set(0x801, { format: 1, value: Buffer.from('LTFS'.padEnd(32)) });
    const label = ansiLabel(`${cartridge.barcode.slice(0, 6).padEnd(6)}L${' '.repeat(13)}LTFS`);
    return cartridge.fill([label, 'filemark', Buffer.from('<?xml version="1.0"?><ltfslabel/>'), 'filemark']);
  },
  ansi: (cartridge) => cartridge.fill([ansiLabel('BACKUP'), 'filemark', Buffer.alloc(65_536, 1), 'filemark']),
  'long records': (cartridge) => cartridge.fill([Buffer.alloc(2 ** 21, 1), 'filemark']),
  zeros: (cartridge) => cartridge.fill([Buffer.alloc(32_768), tarRecord(), 'filemark']),
  'filemark first': (cartridge) => cartridge.fill(['filemark', tarRecord(), 'filemark']),
  unreadable(cartridge) {
    cartridge.fill([tarRecord(), 'filemark']).unreadable.add(0);
    return cartridge;
  },
} satisfies Record<string, (cartridge: FakeCartridge) => FakeCartridge>;

export type Stranger = keyof typeof STRANGERS;
