// The mode pages of a fake drive, and what it reports of a cartridge in its logs and attributes.
import type { FakeCartridge } from './cartridge.js';
import type { Request, Surroundings } from './device.js';
import { type Attribute, modePage, modeSense, pageCodeOf, parseModeSelect } from './pages.js';
import { Check, number, SENSE, text } from './sense.js';

const PAGE = { protection: 0x0a_f0, compression: 0x0f_00, device: 0x10_00, partitions: 0x11_00, medium: 0x1d_00 };
const CRC32C = 2;
const LTO9_DENSITY = 0x60;
const MEDIUM_TYPE = { data: 0x98, worm: 0x9c };
const MIB = 2 ** 20;

export class DriveSettings {
  /** Zero for variable records. */
  blockBytes = 0;
  buffered = true;
  compresses = true;
  protectsWrites = false;
  protectsReads = false;
  #method = 0;

  constructor(private readonly like: Surroundings['like']) {}

  sense(request: Request, cartridge: FakeCartridge | undefined): Buffer {
    const specific = (cartridge?.writeProtected ? 0x80 : 0) | (this.buffered ? 0x10 : 0);
    const descriptor = Buffer.concat([Buffer.of(cartridge ? LTO9_DENSITY : 0), number(this.blockBytes, 7)]);
    const mediumType = cartridge && this.like !== 'tgt' ? MEDIUM_TYPE[cartridge.worm ? 'worm' : 'data'] : 0;
    return modeSense(request, this.#pages(cartridge), { mediumType, specific, descriptor });
  }

  select(request: Request): void {
    const { specific, descriptor, pages } = parseModeSelect(request);
    for (const page of pages) {
      const own = this.#pages(undefined).find((each) => pageCodeOf(each) === pageCodeOf(page));
      if (own?.length !== page.length) throw new Check(SENSE.badParameter);
      if (pageCodeOf(page) === PAGE.compression) this.compresses = (page[2] & 0x80) !== 0;
      if (pageCodeOf(page) === PAGE.protection) this.#protect(page[4], page[5], page[6]);
    }
    this.buffered = (specific & 0x70) !== 0;
    if (descriptor.length > 0) this.blockBytes = descriptor.readUIntBE(5, 3);
  }

  #protect(method: number, bytes: number, flags: number): void {
    if (method === 0 ? flags !== 0 : method !== CRC32C || bytes !== 4) throw new Check(SENSE.badParameter);
    this.#method = method;
    this.protectsWrites = (flags & 0x80) !== 0;
    this.protectsReads = (flags & 0x40) !== 0;
  }

  #pages(cartridge: FakeCartridge | undefined): Buffer[] {
    const flags = (this.protectsWrites ? 0x80 : 0) | (this.protectsReads ? 0x40 : 0);
    const protection = modePage(PAGE.protection, 32, { 4: this.#method, 5: this.#method ? 4 : 0, 6: flags });
    const common = [
      modePage(PAGE.compression, 16, { 2: this.compresses ? 0xc0 : 0x40, 3: 0x80 }),
      modePage(PAGE.device, 16, { 8: 0x40, 10: 0x10, 14: Number(this.compresses) }),
    ];
    if (this.like === 'tgt') return common;
    return [
      protection,
      ...common,
      modePage(PAGE.partitions, 16, { 2: 3, 3: (cartridge?.partitions ?? 1) - 1, 4: 0x3c, 5: 3 }),
      modePage(PAGE.medium, 32, { 2: Number(cartridge?.worm ?? false) }),
    ];
  }
}

function roomOf({ capacityBytes, usedBytes }: FakeCartridge, unit: number): [left: number, whole: number] {
  return [Math.floor(Math.max(0, capacityBytes - usedBytes) / unit), Math.floor(capacityBytes / unit)];
}

/** Log page 0x31. */
export function capacityLog(cartridge: FakeCartridge | undefined): [number, Buffer][] {
  const [left, whole] = cartridge ? roomOf(cartridge, MIB) : [0, 0];
  return [left, 0, whole, 0].map((value, index) => [index + 1, number(value, 4)]);
}

export function attributesOf(cartridge: FakeCartridge, like: Surroundings['like']): Map<number, Attribute> {
  const [left, whole] = roomOf(cartridge, MIB);
  const [binary, ascii] = [0x80, 0x81];
  // mhvtl gives WORM the code of a cleaning cartridge.
  const worm = like === 'mhvtl' ? 0x01 : 0x80;
  return new Map([
    [0x000, { format: binary, value: number(left, 8) }],
    [0x001, { format: binary, value: number(whole, 8) }],
    [0x003, { format: binary, value: number(cartridge.loads, 8) }],
    [0x400, { format: ascii, value: text('FAKE', 8) }],
    [0x401, { format: ascii, value: text(cartridge.serial, 32) }],
    [0x405, { format: binary, value: Buffer.of(LTO9_DENSITY) }],
    [0x408, { format: binary, value: Buffer.of(cartridge.worm ? worm : 0) }],
    ...cartridge.attributes,
  ]);
}
