// A medium changer: its inventory, and its moves.
import { sleep, type Clock } from '../../../base/clock.js';
import { modeSense, moveMedium, readElementStatus, TIMEOUT_MS } from '../commands/cdb.js';
import type { Command, ElementRange } from '../commands/cdb.js';
import { DeviceAddress, type FoundDevice } from '../commands/discovery.js';
import type { Session } from '../commands/session.js';
import { isTrouble, ScsiError, unlessIllegal } from '../commands/trouble.js';
import type { ScsiBus } from '../transport.js';
import { ELEMENT_KINDS, parseElements, type Element, type ElementKind } from './elements.js';

const ALL: ElementRange = { first: 0, count: 0xffff };
const ADDRESS_PAGE = 0x1d;
const MOST_ATTENTIONS = 16;
const PAUSE_MS = 1000;
const OPEN_TRIES = 10;

/** It does one thing at a time, which its caller sees to. The device is open only meanwhile, so `mtx` can use it too. */
export class MediumChanger {
  readonly serial: string;
  readonly #address: DeviceAddress;
  #session: Session | undefined;
  #arm = 0;

  constructor(
    bus: ScsiBus,
    private readonly clock: Clock,
    device: FoundDevice,
    private readonly signal?: AbortSignal,
  ) {
    this.serial = device.serial;
    this.#address = new DeviceAddress(bus, clock, device);
  }

  /** As the changer remembers it. It moves nothing, but waits while the changer scans its magazines. */
  inventory(): Promise<Element[]> {
    return this.#opened(async (session) => {
      for (let attentions = 0, waitedMs = 0; ;) {
        try {
          const elements: Element[] = [];
          for (const kind of ELEMENT_KINDS) elements.push(...(await this.#elementsOf(session, kind)));
          this.#arm = elements.find(({ kind }) => kind === 'arm')?.address ?? 0;
          return elements;
        } catch (error) {
          if (isTrouble(error, 'reset') && ++attentions < MOST_ATTENTIONS) continue;
          if (!isTrouble(error, 'working') || (waitedMs += PAUSE_MS) > TIMEOUT_MS.changer) throw error;
          await sleep(this.clock, PAUSE_MS, this.signal);
        }
      }
    });
  }

  /** It is not tried again after a unit attention, since another cartridge may lie in that place by then. */
  async move(from: number, to: number): Promise<void> {
    await this.#opened((session) => session.send(moveMedium(this.#arm, from, to)));
  }

  /** Ends the wait for a command. The changer finishes it all the same. */
  async abandon(): Promise<void> {
    await this.#session?.close();
  }

  async #opened<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const session = await this.#open();
    this.#session = session;
    try {
      this.signal?.throwIfAborted();
      return await work(session);
    } finally {
      this.#session = undefined;
      await session.close();
    }
  }

  async #open(): Promise<Session> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.#address.open();
      } catch (error) {
        if (!isTrouble(error, 'taken') || tries === OPEN_TRIES) throw error;
        await sleep(this.clock, PAUSE_MS, this.signal);
      }
    }
  }

  async #elementsOf(session: Session, kind: ElementKind): Promise<Element[]> {
    const type = ELEMENT_KINDS.indexOf(kind) + 1;
    const send = async (command: Command): Promise<Buffer> => (await session.send(command)).data;
    const plain = (range: ElementRange): Promise<Buffer> => send(readElementStatus(type, range, false));
    const named = async (range: ElementRange): Promise<Buffer | undefined> =>
      kind === 'drive' ? send(readElementStatus(type, range, true)).catch(unlessIllegal) : undefined;
    let data = (await named(ALL)) ?? (await plain(ALL).catch(unlessIllegal));
    if (!data) {
      // Some changers take only the addresses that they have.
      const sensed = await send(modeSense(ADDRESS_PAGE));
      const at = 4 + sensed.readUInt8(3) + 2 + 4 * (type - 1);
      const range = { first: sensed.readUInt16BE(at), count: sensed.readUInt16BE(at + 2) };
      if (range.count === 0) return [];
      data = (await named(range)) ?? (await plain(range));
    }
    const elements = parseElements(kind, data);
    if (elements) return elements;
    const message = `The changer ${this.serial} has more than about 5,000 slots. Give Varve a partition of it.`;
    throw new ScsiError('illegal', 'changer', message);
  }
}
