// Finds drives and changers by their serial numbers, since their paths change.
import type { Clock } from '../../../base/clock.js';
import { codeOf, messageOf } from '../../../base/errors.js';
import type { ScsiBus } from '../transport.js';
import { inquiry, serialNumber } from './cdb.js';
import { Session, textIn } from './session.js';
import { ScsiError, unlessIllegal, type DeviceKind } from './trouble.js';

export interface FoundDevice {
  readonly path: string;
  readonly kind: DeviceKind;
  readonly vendor: string;
  readonly product: string;
  readonly revision: string;
  /** Empty if it has none. */
  readonly serial: string;
}

export interface UnreadableDevice {
  readonly path: string;
  readonly kind: DeviceKind;
  readonly cause: string;
  /** Whether another program has it open. */
  readonly busy: boolean;
}

export interface DeviceList {
  readonly found: FoundDevice[];
  readonly unreadable: UnreadableDevice[];
}

interface Opened {
  readonly device: FoundDevice;
  readonly session: Session;
}

const KINDS = new Map<number, DeviceKind>([
  [1, 'drive'],
  [8, 'changer'],
]);

function kindAt(bus: ScsiBus, path: string): Promise<DeviceKind | undefined> {
  // A device can go between the listing and the question.
  return bus.typeOf(path).then(
    (type) => KINDS.get(type),
    () => undefined,
  );
}

async function openAt(bus: ScsiBus, clock: Clock, path: string, kind: DeviceKind): Promise<Opened> {
  const session = new Session(await bus.open(path), clock, kind, path);
  try {
    const { data } = await session.send(inquiry());
    const page = (await session.send(serialNumber()).catch(unlessIllegal))?.data;
    const text = (from: number, to: number): string => textIn(data.subarray(from, to));
    const serial = page ? textIn(page.subarray(4, 4 + page.readUInt8(3))) : '';
    session.name = serial || path;
    return {
      session,
      device: { path, kind, vendor: text(8, 16), product: text(16, 32), revision: text(32, 36), serial },
    };
  } catch (error) {
    await session.close();
    throw error;
  }
}

/** It opens no disk, and moves nothing. */
export async function listDevices(bus: ScsiBus, clock: Clock, only?: DeviceKind): Promise<DeviceList> {
  const list: DeviceList = { found: [], unreadable: [] };
  for (const path of await bus.paths()) {
    const kind = await kindAt(bus, path);
    if (!kind || kind !== (only ?? kind)) continue;
    try {
      const { device, session } = await openAt(bus, clock, path, kind);
      await session.close();
      list.found.push(device);
    } catch (error) {
      list.unreadable.push({ path, kind, cause: messageOf(error), busy: codeOf(error) === 'EBUSY' });
    }
  }
  return list;
}

/** Why no device of the list has this serial number. */
export function notFound(serial: string, { unreadable }: DeviceList): string {
  const unasked = unreadable.map(({ path, cause }) => ` It may be ${path}: ${cause}`);
  return `No tape drive or changer answers to the serial number ${serial}.${unasked.slice(0, 3).join('')}`;
}

export const FIND_IT = 'Check its power and its cable. `varve library scan` lists the devices.';

/** A device that is opened again and again, wherever it is by then. */
export class DeviceAddress {
  #path: string;

  constructor(
    private readonly bus: ScsiBus,
    private readonly clock: Clock,
    private readonly device: FoundDevice,
  ) {
    this.#path = device.path;
  }

  async open(): Promise<Session> {
    const { kind, serial } = this.device;
    const here = await this.#openIfIt();
    if (here) return here;
    const list = await listDevices(this.bus, this.clock, kind).catch((error: unknown) => {
      throw new ScsiError('link', kind, messageOf(error));
    });
    this.#path = list.found.find((some) => some.serial === serial)?.path ?? this.#path;
    const moved = await this.#openIfIt();
    if (moved) return moved;
    const busy = list.unreadable.some((some) => some.busy);
    throw new ScsiError(busy ? 'taken' : 'link', kind, `${notFound(serial, list)}${busy ? '' : ` ${FIND_IT}`}`);
  }

  async #openIfIt(): Promise<Session | undefined> {
    const { bus, clock, device } = this;
    if ((await kindAt(bus, this.#path)) !== device.kind) return undefined;
    // The search that follows a failure gives its cause.
    const opened = await openAt(bus, clock, this.#path, device.kind).catch(() => undefined);
    if (opened?.device.serial === device.serial) return opened.session;
    await opened?.session.close();
    return undefined;
  }
}
