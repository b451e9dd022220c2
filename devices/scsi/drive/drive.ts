// A tape drive: records, and the place of the head among them.
import { assert } from '../../../base/assert.js';
import { sleep, type Clock } from '../../../base/clock.js';
import * as cdb from '../commands/cdb.js';
import { DeviceAddress, type FoundDevice } from '../commands/discovery.js';
import type { Answer, Session } from '../commands/session.js';
import { isTrouble, ScsiError, unlessIllegal } from '../commands/trouble.js';
import type { ScsiBus } from '../transport.js';
import { ALERT_PAGE, parseAlerts, type Alert } from './alerts.js';
import { examineMedium, type Medium } from './medium.js';

/** `other-length` is a record too, of which the buffer may hold the start or nothing. */
export type Met = 'record' | 'other-length' | 'filemark' | 'end';

/** `unusable` holds a cartridge that it cannot load. */
export type DriveState = 'ready' | 'empty' | 'working' | 'unusable';

const MOST_ATTENTIONS = 16;
const POLL_MS = 1000;
const CLEANING_MS = 360_000;
const POSITION_UNKNOWN = 0x04;
const END_OF_DATA = 0x0005;

/** It does one thing at a time, which its caller sees to. */
export class TapeDrive {
  readonly serial: string;
  /** Grows whenever the cartridge may have been changed, or unflushed records lost. */
  disturbances = 0;
  /** The number of the next record, if it is known. */
  position: number | undefined;
  /** The length of the record that was read last, as the drive reported it. */
  lastRecordBytes = 0;
  readonly #address: DeviceAddress;
  #session: Session | undefined;
  #reserved = false;
  #locked = false;
  #canLocate = true;

  constructor(
    bus: ScsiBus,
    private readonly clock: Clock,
    device: FoundDevice,
    private readonly onSeek?: (backward: boolean) => void,
  ) {
    this.serial = device.serial;
    this.#address = new DeviceAddress(bus, clock, device);
  }

  get isHeld(): boolean {
    return this.#session !== undefined;
  }

  /** Opens the drive. `state` then reserves it. */
  async acquire(): Promise<void> {
    this.#session ??= await this.#address.open();
  }

  /** Leaves the drive to others, with its cartridge in it. */
  async release(): Promise<void> {
    for (const command of [cdb.preventRemoval(false), cdb.release()]) {
      const send = (): Promise<unknown> => this.#send(command);
      // A drive that refuses even after its unit attention is gone, or another's.
      await send()
        .catch((error: unknown) => isTrouble(error, 'reset') && send())
        .catch(() => undefined);
    }
    await this.abandon();
  }

  /** Closes it without a word, which also ends the wait for a command. */
  async abandon(): Promise<void> {
    const session = this.#session;
    this.#session = undefined;
    this.disturb();
    await session?.close();
  }

  /**
   * Takes note of all that has happened to the drive, and reserves it. A reservation belongs to the machine, so one that
   * a killed process has left is no obstacle.
   */
  async state(): Promise<DriveState> {
    for (let attentions = 1; ; attentions++) {
      try {
        if (!this.#reserved) await this.#send(cdb.reserve()).catch(unlessIllegal);
        this.#reserved = true;
        await this.#send(cdb.testUnitReady());
        return 'ready';
      } catch (error) {
        if (isTrouble(error, 'empty')) return 'empty';
        if (isTrouble(error, 'working')) return 'working';
        if (isTrouble(error, 'incompatible', 'medium')) return 'unusable';
        if (!isTrouble(error, 'reset') || attentions === MOST_ATTENTIONS) throw error;
      }
    }
  }

  /** As `state`, once a load or a cleaning is over. A cartridge that is on its way in gets `graceMs` to show. */
  async settledState(signal: AbortSignal, graceMs = 0): Promise<Exclude<DriveState, 'working'>> {
    for (let waitedMs = 0; ; waitedMs += POLL_MS) {
      const state = await this.state();
      if (state !== 'working' && (state !== 'empty' || waitedMs >= graceMs)) return state;
      if (waitedMs >= cdb.TIMEOUT_MS.load) {
        throw new ScsiError('hardware', 'drive', `The drive ${this.serial} does not get ready. Switch it off and on.`);
      }
      await sleep(this.clock, POLL_MS, signal);
    }
  }

  /** Some drives keep a cleaning cartridge until they are told to eject it. */
  async awaitCleaning(signal: AbortSignal): Promise<void> {
    for (let waitedMs = 0; waitedMs < CLEANING_MS && (await this.state()) === 'working'; waitedMs += POLL_MS) {
      await sleep(this.clock, POLL_MS, signal);
    }
  }

  medium(): Promise<Medium> {
    return examineMedium((command) => this.#send(command));
  }

  /** Draws in a cartridge that was ejected. One that is loaded goes to the start of its first partition. */
  async load(): Promise<void> {
    this.position = undefined;
    await this.#send(cdb.load());
  }

  async unload(): Promise<void> {
    // A killed process may have left it locked.
    await this.#send(cdb.preventRemoval(false)).catch(unlessIllegal);
    try {
      await this.#send(cdb.unload());
    } catch (error) {
      if (!isTrouble(error, 'empty')) throw error;
    } finally {
      this.disturb(true);
    }
  }

  /** A locked drive ignores its eject button. */
  async lock(locked: boolean): Promise<void> {
    if (this.#locked !== locked) await this.#send(cdb.preventRemoval(locked)).catch(unlessIllegal);
    this.#locked = locked;
  }

  async rewind(): Promise<void> {
    await this.#send(cdb.rewind());
    this.position = 0;
  }

  /** A drive without LOCATE counts its way there, so what is read next must show that it is the right record. */
  async seek(record: number): Promise<void> {
    if (this.position === record) return;
    this.onSeek?.(record < (this.position ?? 0));
    const from = this.position;
    if (record === 0) return this.rewind();
    if (this.#canLocate) this.#canLocate = (await this.#send(cdb.locate(record)).catch(unlessIllegal)) !== undefined;
    if (!this.#canLocate) {
      if (from === undefined) await this.rewind();
      await this.space(record - (from ?? 0));
    }
    this.position = record;
  }

  /** Over so many records, backward if it is negative. The position is then unknown. */
  async space(records: number): Promise<void> {
    this.position = undefined;
    for (let left = records; left !== 0;) {
      const step = Math.sign(left) * Math.min(Math.abs(left), cdb.SPACE_MOST_RECORDS);
      const { remark } = await this.#send(cdb.spaceRecords(step));
      if (remark && (remark.filemark || remark.code === END_OF_DATA || (step < 0 && remark.endOfMedium))) {
        throw new ScsiError('end-of-data', 'drive', `The drive ${this.serial} met the end of the data on its way.`);
      }
      left -= step;
    }
  }

  /** Goes behind the last record. The position is then unknown. False if the drive found no end mark there. */
  async toEnd(): Promise<boolean> {
    this.onSeek?.(false);
    this.position = undefined;
    try {
      await this.#send(cdb.spaceToEnd());
      return true;
    } catch (error) {
      if (isTrouble(error, 'no-end-mark')) return false;
      throw error;
    }
  }

  /** The drive's own word on the number of the next record, if it has one. */
  async tell(): Promise<number | undefined> {
    const data = (await this.#send(cdb.readPosition()).catch(unlessIllegal))?.data;
    return !data || data.readUInt8(0) & POSITION_UNKNOWN ? undefined : data.readUInt32BE(4);
  }

  async read(into: Buffer): Promise<Met> {
    try {
      const { remark } = await this.#send(cdb.read(into));
      if (remark?.code === END_OF_DATA) return 'end';
      this.lastRecordBytes = into.length - (remark?.wrongLength ? (remark.surplusBytes ?? 0) : 0);
      if (this.position !== undefined) this.position++;
      return remark?.filemark ? 'filemark' : remark?.wrongLength ? 'other-length' : 'record';
    } catch (error) {
      if (isTrouble(error, 'end-of-data')) return 'end';
      throw error;
    }
  }

  /** All that follows on the tape is lost. The record is written even if the early warning comes with it. */
  async write(record: Buffer): Promise<{ warned: boolean }> {
    const { position } = this;
    assert(position !== undefined, 'a drive writes only where it knows that it is');
    const { remark } = await this.#send(cdb.write(record));
    this.position = position + 1;
    return { warned: remark?.endOfMedium ?? false };
  }

  /** Resolves once all that was written is on the tape. */
  async sync(): Promise<void> {
    await this.#send(cdb.synchronize());
  }

  /** Destroys all partitions. The head must be at the start of the first. */
  async format(): Promise<void> {
    await this.#send(cdb.formatMedium());
    await this.rewind();
  }

  /** The drive clears its flags as it reports them. */
  async alerts(): Promise<Alert[]> {
    const answer = await this.#send(cdb.logSense(ALERT_PAGE)).catch(unlessIllegal);
    return answer ? parseAlerts(answer.data) : [];
  }

  async #send(command: cdb.Command): Promise<Answer> {
    try {
      if (!this.#session) throw new ScsiError('link', 'drive', `The drive ${this.serial} was closed.`);
      return await this.#session.send(command);
    } catch (error) {
      // A command that is refused as such has moved nothing.
      if (!isTrouble(error, 'illegal')) this.position = undefined;
      if (isTrouble(error, 'link')) await this.abandon();
      else if (isTrouble(error, 'empty', 'not-ready')) this.disturb(true);
      else if (isTrouble(error, 'reset', 'taken', 'hardware')) this.disturb();
      throw error;
    }
  }

  /** Nothing that was known of the cartridge holds any longer. A reset also ends the reservation. */
  disturb(stillReserved = false): void {
    this.disturbances++;
    this.position = undefined;
    this.#locked = false;
    this.#reserved &&= stillReserved;
  }
}
