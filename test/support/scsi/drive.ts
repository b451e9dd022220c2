// A fake LTO drive.
import { crc32c } from '@node-rs/crc32';
import { SparseBytes } from '../sparse.js';
import type { FakeCartridge, TapeObject } from './cartridge.js';
import type { CommandName } from './commands.js';
import { FakeDevice, type Handlers, type Request, type Surroundings } from './device.js';
import { attributesOf, capacityLog, DriveSettings } from './drive-settings.js';
import { logSense, readAttributes, writeAttributes } from './pages.js';
import { locate, positionData, space } from './positioning.js';
import { LTO9, Reel, type Wear } from './reel.js';
import { Check, number, SENSE } from './sense.js';
import { WriteRules } from './write-rules.js';

export const ALERT = { hardError: 3, media: 4, readFailure: 5, writeFailure: 6, mediaLife: 7, cleanNow: 20 } as const;

const NOT_IN_TGT = /^(LOCATE|SPACE 16|ERASE|FORMAT|LOG SENSE|MODE SELECT 10|RESERVE|RELEASE|PERSISTENT|\w+ ATTRIBUTE)/;

export interface DriveOptions {
  readonly bufferBytes: number;
  readonly longestRecordBytes: number;
}

export class FakeDrive extends FakeDevice {
  readonly type = 1;
  readonly product = 'ULTRIUM-9';
  readonly wear: Wear = { flushes: 0, flushSeconds: 0, backHitches: 0, seeks: 0, bytesWritten: 0 };
  /** Loaded, or ejected and waiting in the drive's mouth. */
  cartridge: FakeCartridge | undefined;
  settings: DriveSettings;
  #reel: Reel | undefined;
  #readyAtSeconds: number | undefined;
  readonly #rules = new WriteRules((rule, detail) => this.violate(rule, detail));

  constructor(
    serial: string,
    around: Surroundings,
    private readonly options: DriveOptions,
  ) {
    super(serial, around);
    this.settings = new DriveSettings(around.like);
  }

  /** Whether the cartridge must be ejected before it can be taken. tgt's never is. */
  get holdsOn(): boolean {
    return this.loaded && this.around.like !== 'tgt';
  }

  get loaded(): boolean {
    return this.#reel !== undefined;
  }

  get position(): number | undefined {
    return this.#reel?.position;
  }

  get bufferedObjects(): number {
    return this.#reel?.buffered.objects ?? 0;
  }

  /** A drive loads whatever is pushed into it. */
  insert(cartridge: FakeCartridge, afterSeconds = 0): void {
    this.cartridge = cartridge;
    this.#reel = new Reel(cartridge, this.wear, this.options.bufferBytes);
    this.#rules.forget();
    const seconds = afterSeconds + (cartridge.brandNew ? LTO9.firstLoadSeconds : LTO9.loadSeconds);
    this.#readyAtSeconds = this.around.nowSeconds() + (this.around.timed ? seconds : 0);
    cartridge.loads++;
    if (cartridge.cleaning) this.alerts.delete(ALERT.cleanNow);
  }

  /** As its button does, the buffer is written first. */
  eject(): void {
    this.#reel?.flush();
    this.#reel = this.#readyAtSeconds = undefined;
  }

  take(): FakeCartridge | undefined {
    const { cartridge } = this;
    this.eject();
    this.cartridge = undefined;
    return cartridge;
  }

  /** The buffer is lost but for its first `kept` objects, and the tape is back at its start. */
  override reset(powerLost = false, kept = 0): void {
    super.reset(powerLost);
    this.settings = new DriveSettings(this.around.like);
    this.#rules.forget();
    if (!this.#reel) return;
    if (this.around.timed) this.#reel.runUntil(this.around.nowSeconds());
    if (this.#reel.interrupt(kept) && powerLost) this.#reel.cartridge.endMarkMissing = true;
    this.#reel.position = 0;
  }

  /** As `mt` on the same host would, through the kernel's own tape device. That causes no unit attention. */
  windTo(position: number): void {
    this.#reel!.flush();
    this.#reel!.position = position;
    this.#rules.moved();
  }

  /** The kernel's tape driver takes any unit attention as the drive is opened, so the host can rely on nothing. */
  override opened(host: string): void {
    this.#noticeLoad();
    this.swallowAttentions(host);
    this.#rules.forget();
  }

  protected override handle(request: Request): Buffer | void {
    const reel = this.#reel;
    if (this.around.timed) reel?.runUntil(this.around.nowSeconds());
    if (reel && request.name !== 'INQUIRY') this.#reportFailure(reel, true);
    return super.handle(request);
  }

  protected lacks(name: CommandName): boolean {
    return this.around.like === 'tgt' && NOT_IN_TGT.test(name);
  }

  override execute(...parameters: Parameters<FakeDevice['execute']>) {
    this.#noticeLoad();
    return super.execute(...parameters);
  }

  protected readonly handlers: Handlers = {
    'TEST UNIT READY': () => void this.#ready(),
    'READ BLOCK LIMITS': () => Buffer.concat([number(this.options.longestRecordBytes, 4), number(1, 2)]),
    'MODE SENSE': (request) => this.settings.sense(request, this.#reel?.cartridge),
    'MODE SENSE 10': (request) => this.settings.sense(request, this.#reel?.cartridge),
    'MODE SELECT': (request) => this.#select(request),
    'MODE SELECT 10': (request) => this.#select(request),
    'LOG SENSE': (request) =>
      logSense(request, { 0x2e: () => this.takeAlerts(), 0x31: () => capacityLog(this.#reel?.cartridge) }),
    'READ ATTRIBUTE': (request) => readAttributes(request, attributesOf(this.#ready().cartridge, this.around.like)),
    'WRITE ATTRIBUTE': (request) => {
      const { cartridge } = this.#ready();
      this.#rules.checkOwner(cartridge, request.name);
      if (cartridge.writeProtected) throw new Check(SENSE.writeProtected);
      writeAttributes(request, cartridge.attributes);
    },
    'LOAD UNLOAD': (request) => {
      if (this.around.like === 'tgt') this.#reel?.flush();
      else if (request.cdb[4] & 1) this.#load(request);
      else this.#unload(request);
    },
    REWIND: (request) => this.#move(request, (reel) => (request.seconds += reel.seek(0)), true),
    LOCATE: (request) => this.#move(request, (reel) => locate(request, reel), true),
    'LOCATE 16': (request) => this.#move(request, (reel) => locate(request, reel), true),
    SPACE: (request) => this.#move(request, (reel) => space(request, reel, this.around.like), false),
    'SPACE 16': (request) => this.#move(request, (reel) => space(request, reel, this.around.like), false),
    'READ POSITION': (request) => {
      const data = positionData(request, this.#ready(), this.around.like);
      this.#rules.learnedPosition(request.host);
      return data;
    },
    READ: (request) => this.#read(request),
    WRITE: (request) => this.#writeRecord(request),
    'WRITE FILEMARKS': (request) => this.#writeFilemarks(request),
    'FORMAT MEDIUM': (request) => {
      if (this.#ready().position !== 0) throw new Check(SENSE.notAtBeginning);
      const reel = this.#writable(request);
      reel.cartridge.cut(0);
      reel.cartridge.partitions = 1;
      request.seconds += LTO9.loadSeconds;
    },
    ERASE: (request) => {
      const reel = this.#writable(request);
      this.#flush(request, reel);
      reel.cartridge.cut(reel.position);
      const rest = request.cdb[1] & 1 ? reel.cartridge.capacityBytes - reel.bytesBefore : 0;
      request.seconds += LTO9.flushSeconds + rest / LTO9.bytesPerSecond;
    },
  };

  #noticeLoad(): void {
    if (this.#readyAtSeconds === undefined || this.around.nowSeconds() < this.#readyAtSeconds) return;
    this.#becomeReady();
    if (this.cartridge?.cleaning && this.around.like === 'lto') return this.eject();
    // The emulators change a cartridge without a word.
    if (this.around.like === 'lto') this.attend(SENSE.mediumChanged);
  }

  #becomeReady(): void {
    this.#readyAtSeconds = undefined;
    this.cartridge!.brandNew = false;
  }

  #ready(): Reel {
    if (!this.#reel) throw new Check(this.cartridge && this.around.like === 'lto' ? SENSE.needsLoad : SENSE.noMedium);
    if (this.#reel.cartridge.cleaning) throw new Check(SENSE.cleaning);
    if (this.#readyAtSeconds !== undefined) throw new Check(SENSE.becomingReady);
    if (this.#reel.cartridge.incompatible) throw new Check(SENSE.incompatible);
    return this.#reel;
  }

  #select(request: Request): void {
    this.settings.select(request);
    this.attend(SENSE.modeChanged, (host) => host !== request.host);
  }

  /** A load that is under way is not cut short. */
  #finishLoading(request: Request): void {
    if (this.#readyAtSeconds === undefined) return;
    request.seconds += this.#readyAtSeconds - this.around.nowSeconds();
    this.#becomeReady();
    this.attend(SENSE.mediumChanged, (host) => host !== request.host);
  }

  #load(request: Request): void {
    if (!this.#reel && this.around.like === 'mhvtl') throw new Check(SENSE.formatCorrupted);
    if (!this.cartridge) throw new Check(SENSE.noMedium);
    if (!this.#reel && this.cartridge.cleaning) this.violate('used a cleaning cartridge', 'it was drawn in again');
    if (!this.#reel) this.insert(this.cartridge);
    if (request.cdb[1] & 1 && this.#readyAtSeconds !== undefined) return;
    this.#finishLoading(request);
    this.#move(request, (reel) => (request.seconds += reel.seek(0)), true);
  }

  #unload(request: Request): void {
    if (!this.cartridge) throw new Check(SENSE.noMedium);
    if (this.removalPrevented) throw new Check(SENSE.removalPrevented);
    if (!this.#reel) return;
    this.#finishLoading(request);
    this.#flush(request, this.#reel);
    request.seconds += this.#reel.seek(0) + LTO9.unloadSeconds;
    this.eject();
  }

  #flush(request: Request, reel: Reel): void {
    request.seconds += reel.flush();
    this.#reportFailure(reel, request.name !== 'WRITE FILEMARKS');
  }

  #reportFailure(reel: Reel, deferred: boolean): void {
    if (!reel.failed) return;
    reel.failed = false;
    this.#rules.moved();
    for (const alert of [ALERT.hardError, ALERT.media, ALERT.writeFailure]) this.alerts.add(alert);
    throw new Check(SENSE.writeError, { deferred });
  }

  /** After an `absolute` move that succeeds, the host knows where the tape is. */
  #move(request: Request, move: (reel: Reel) => void, absolute: boolean): void {
    const reel = this.#ready();
    this.#flush(request, reel);
    this.#rules.moved();
    move(reel);
    if (absolute) this.#rules.learnedPosition(request.host);
  }

  #refuseFixedBlocks({ name, cdb }: Request): void {
    if ((cdb[1] & 1) === 0) return;
    this.violate('record size', `${name} of fixed blocks`);
    throw new Check(SENSE.badField);
  }

  #read(request: Request): Buffer | void {
    const reel = this.#ready();
    const { cartridge } = reel;
    const { cdb } = request;
    const tgt = this.around.like === 'tgt';
    const asked = cdb.readUIntBE(2, 3);
    this.#refuseFixedBlocks(request);
    if (asked === 0) return;
    this.#flush(request, reel);
    this.#rules.moved();
    const at = reel.position;
    if (at === 0) this.#rules.readLabel(request.host);
    if (at === reel.end) {
      if (cartridge.endMarkMissing) throw new Check(SENSE.noEndOfData, { information: asked });
      if (tgt) throw new Check(SENSE.blank, { endOfMedium: true, residue: 0 });
      throw new Check(at === 0 && this.around.like === 'lto' ? SENSE.blank : SENSE.endOfData, { information: asked });
    }
    const object = cartridge.objects[reel.position++];
    if (cartridge.unreadable.has(at)) {
      for (const alert of [ALERT.hardError, ALERT.media, ALERT.readFailure]) this.alerts.add(alert);
      throw new Check(SENSE.readError, { information: asked });
    }
    if (object === 'filemark')
      throw new Check(SENSE.filemark, { filemark: true, information: asked, residue: tgt ? 0 : asked });
    request.seconds += object.length / LTO9.bytesPerSecond;
    let data = object.bytes();
    if (this.settings.protectsReads) data = Buffer.concat([data, number(crc32c(data), 4).reverse()]);
    const suppressed = (cdb[1] & 2) !== 0 && this.around.like === 'lto';
    if (data.length === asked || (suppressed && (data.length < asked || this.settings.blockBytes === 0))) return data;
    const information = asked - data.length;
    if (!tgt) throw new Check(SENSE.none, { wrongLength: true, information, data });
    // tgt takes the record's length for the residue, and sends only what that leaves.
    const residue = Math.min(asked, data.length);
    throw new Check(SENSE.none, { wrongLength: true, information, residue, data: data.subarray(0, asked - residue) });
  }

  #writable(request: Request): Reel {
    if (this.cartridge?.cleaning) this.violate('used a cleaning cartridge', request.name);
    const reel = this.#ready();
    const tgt = this.around.like === 'tgt';
    if (!tgt && this.reservations.holder !== request.host) this.violate('no reservation', request.name);
    // tgt cannot say where the tape is, so a host can only count.
    if (tgt) this.#rules.learnedPosition(request.host);
    const { writeProtected, worm } = reel.cartridge;
    if (writeProtected || (worm && reel.position < reel.end)) {
      this.#rules.checkOwner(reel.cartridge, request.name);
      throw new Check(writeProtected ? SENSE.writeProtected : SENSE.wormOverwrite);
    }
    this.#rules.checkWrite(request.host, reel, request.name);
    return reel;
  }

  #writeRecord(request: Request): void {
    this.#refuseFixedBlocks(request);
    let { data } = request;
    if (data.length === 0) return;
    const reel = this.#writable(request);
    const crcBytes = this.settings.protectsWrites ? 4 : 0;
    data = data.subarray(0, Math.max(0, data.length - crcBytes));
    if (data.length === 0 || data.length > this.options.longestRecordBytes) {
      this.violate('record size', `a record of ${data.length} bytes, which READ BLOCK LIMITS forbids`);
      throw new Check(SENSE.badField);
    }
    if (crcBytes > 0 && crc32c(data) !== request.data.readUInt32LE(data.length)) {
      if (!request.flipped) this.violate('wrong CRC', `a record of ${data.length} bytes`);
      throw new Check(SENSE.guardFailed);
    }
    this.#rules.checkRecord(data.length);
    this.#append(request, reel, [new SparseBytes(data)], !this.settings.buffered);
  }

  #writeFilemarks(request: Request): void {
    const count = request.cdb.readUIntBE(2, 3);
    if (request.cdb[1] & 0xfe) throw new Check(SENSE.badField);
    const reel = count === 0 ? this.#ready() : this.#writable(request);
    if (count > 0) this.#rules.wroteFilemark();
    this.#append(request, reel, Array<TapeObject>(count).fill('filemark'), (request.cdb[1] & 1) === 0);
  }

  #append(request: Request, reel: Reel, objects: TapeObject[], synchronous: boolean): void {
    const { cartridge } = reel;
    const tgt = this.around.like === 'tgt';
    const bytes = objects[0] instanceof SparseBytes ? objects[0].length : 0;
    if (!tgt && reel.bytesBefore + bytes > cartridge.capacityBytes + cartridge.reserveBytes) {
      const unwritten = this.around.like === 'mhvtl' ? 0 : request.data.length;
      throw new Check(SENSE.overflow, { endOfMedium: true, information: unwritten, residue: unwritten });
    }
    const wrote = objects.length > 0 || reel.buffered.objects > 0;
    for (const object of objects) request.seconds += reel.write(object);
    if (synchronous) {
      this.#flush(request, reel);
      if (wrote) cartridge.promised = reel.position;
    }
    // LTO warns again at each flush, and the emulators do not.
    if ((objects.length === 0 && !(wrote && this.around.like === 'lto')) || reel.bytesBefore <= cartridge.capacityBytes)
      return;
    if (!tgt) throw new Check(SENSE.earlyWarning, { endOfMedium: true, information: 0 });
    if (bytes > 0) throw new Check(SENSE.none, { endOfMedium: true });
  }
}
