// A fake medium changer: slots, mail slots, drives and one picker.
import type { FakeCartridge } from './cartridge.js';
import type { CommandName } from './commands.js';
import { FakeDevice, type Handlers, type Request, type Surroundings } from './device.js';
import { ALERT, type FakeDrive } from './drive.js';
import { logSense, modePage, modeSense } from './pages.js';
import { LTO9 } from './reel.js';
import { Check, number, SENSE, text } from './sense.js';

const KINDS = { picker: 1, slot: 2, mail: 3, drive: 4 } as const;
/** None starts at 0 or 1 but the picker, and they are not in the order of their kinds. */
const FIRST_ADDRESS = { picker: 1, mail: 16, drive: 256, slot: 4096 } as const;
type Kind = keyof typeof KINDS;

export interface Element {
  readonly kind: Kind;
  readonly address: number;
  readonly drive?: FakeDrive;
  /** What is there, unless it is a drive, which holds its own. */
  held?: FakeCartridge | undefined;
  /** Where the picker took it from. */
  source?: number | undefined;
}

export const contentOf = (element: Element) => (element.drive ? element.drive.cartridge : element.held);

export class FakeChanger extends FakeDevice {
  readonly type = 8;
  readonly product = 'LIBRARY';
  readonly elements: readonly Element[];
  /** While it is open, nothing moves. */
  doorOpen = false;
  /** Whether it tells which drive is which. */
  namesDrives = true;
  moves = 0;

  constructor(serial: string, around: Surroundings, drives: readonly FakeDrive[], slots: number, mailSlots: number) {
    super(serial, around);
    const row = (kind: Kind, length: number) =>
      Array.from({ length }, (_, index): Element => ({ kind, address: FIRST_ADDRESS[kind] + index }));
    this.elements = [
      ...row('picker', 1),
      ...row('mail', mailSlots),
      ...row('drive', drives.length).map((element, index) => ({ ...element, drive: drives[index] })),
      ...row('slot', slots),
    ];
  }

  all(kind: Kind): Element[] {
    return this.elements.filter((element) => element.kind === kind);
  }

  protected lacks(name: CommandName): boolean {
    return this.around.like === 'tgt' && /^(LOG SENSE|RESERVE|RELEASE|PERSISTENT)/.test(name);
  }

  protected readonly handlers: Handlers = {
    'TEST UNIT READY': () => this.#ready(),
    'MODE SENSE': (request) => modeSense(request, [this.#addressPage()]),
    'MODE SENSE 10': (request) => modeSense(request, [this.#addressPage()]),
    'LOG SENSE': (request) => logSense(request, { 0x2e: () => this.takeAlerts() }),
    'INITIALIZE ELEMENT STATUS': (request) => {
      this.#ready();
      request.seconds += this.elements.length;
    },
    'READ ELEMENT STATUS': ({ cdb }) => this.#status(cdb),
    'MOVE MEDIUM': (request) => this.#move(request),
  };

  #ready(): void {
    if (this.doorOpen) throw new Check(SENSE.needsPerson);
  }

  #addressPage(): Buffer {
    const page = modePage(0x1d_00, 20);
    for (const [kind, code] of Object.entries(KINDS)) {
      page.writeUInt16BE(FIRST_ADDRESS[kind], code * 4 - 2);
      page.writeUInt16BE(this.all(kind as Kind).length, code * 4);
    }
    return page;
  }

  #status(cdb: Buffer): Buffer {
    this.#ready();
    const [wanted, tags, identifiers] = [cdb[1] & 0x0f, (cdb[1] & 0x10) !== 0, (cdb[6] & 1) !== 0];
    if (wanted > KINDS.drive) throw new Check(SENSE.badField);
    const chosen = this.elements
      .filter(({ kind, address }) => (wanted === 0 || KINDS[kind] === wanted) && address >= cdb.readUInt16BE(2))
      .slice(0, cdb.readUInt16BE(4));
    const pages = [...new Set(chosen.map(({ kind }) => kind))].flatMap((kind) => {
      const each = chosen.filter((one) => one.kind === kind).map((one) => this.#describe(one, tags, identifiers));
      const { length } = each[0];
      return [Buffer.of(KINDS[kind], tags ? 0x80 : 0), number(length, 2), number(length * each.length, 4), ...each];
    });
    const body = Buffer.concat(pages);
    const header = [number(chosen[0]?.address ?? 0, 2), number(chosen.length, 2)];
    if (this.around.like !== 'tgt') return Buffer.concat([...header, number(body.length, 4), body]);
    // tgt counts the header too, and yet sends the last element without its last 8 bytes.
    return Buffer.concat([...header, number(body.length + 8, 4), body.subarray(0, -8)]);
  }

  #describe(element: Element, tags: boolean, identifiers: boolean): Buffer {
    const { kind, address, drive, source } = element;
    const cartridge = contentOf(element);
    const head = Buffer.alloc(12);
    head.writeUInt16BE(address);
    head[2] = (cartridge ? 1 : 0) | (kind === 'picker' || drive?.loaded ? 0 : 8);
    if (kind === 'mail') head[2] |= 0x30 | (cartridge && source === undefined ? 2 : 0);
    if (this.around.like === 'tgt') head[2] &= 1;
    if (cartridge) head[9] = (source === undefined ? 0 : 0x80) | (cartridge.cleaning ? 2 : 1);
    if (cartridge) head.writeUInt16BE(source ?? 0, 10);
    const tag = Buffer.alloc(tags ? 36 : 0);
    if (cartridge?.barcode) text(cartridge.barcode, 32).copy(tag);
    const identifier =
      drive && identifiers && this.namesDrives
        ? [Buffer.of(2, 1, 0, 34), text(drive.vendor, 8), text(drive.product, 16), text(drive.serial, 10)]
        : [Buffer.alloc(4)];
    return Buffer.concat([head, tag, ...identifier]);
  }

  #move(request: Request): void {
    this.#ready();
    const { cdb } = request;
    const [picker, from, to] = [2, 4, 6].map((at) => this.elements.find((one) => one.address === cdb.readUInt16BE(at)));
    if (cdb[10] !== 0) throw new Check(SENSE.badField);
    if (!from || !to || to.kind === 'picker' || (cdb.readUInt16BE(2) !== 0 && picker?.kind !== 'picker'))
      throw new Check(SENSE.badElement);
    const cartridge = contentOf(from);
    if (!cartridge) throw new Check(SENSE.sourceEmpty);
    if (contentOf(to)) throw new Check(SENSE.destinationFull);
    if (from.drive?.holdsOn) {
      // A drive that cannot be reached cannot be told to eject, so trying the move is all that is left.
      if (!from.drive.broken) this.violate('moved a loaded cartridge', cartridge.barcode);
      throw new Check(from.drive.removalPrevented ? SENSE.removalPrevented : SENSE.sourceLoaded);
    }
    if (to.drive && cartridge.cleaning && !to.drive.alerts.has(ALERT.cleanNow))
      this.violate('used a cleaning cartridge', `${cartridge.barcode} was loaded`);
    from.drive?.take();
    from.held = undefined;
    if (to.drive) to.drive.insert(cartridge, LTO9.moveSeconds);
    else to.held = cartridge;
    to.source = from.address;
    request.seconds += LTO9.moveSeconds;
    this.moves++;
  }
}
