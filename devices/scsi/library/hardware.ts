// The drives and the changer behind one serial number, and the running of work on them.
import { itemAt } from '../../../base/assert.js';
import { sleep, type Clock } from '../../../base/clock.js';
import { messageOf, UsageError } from '../../../base/errors.js';
import { deferred, Turns, unlessAborted, type Deferred } from '../../../base/waiting.js';
import type { Directory } from '../../disk/directory.js';
import { AbsentLibrary, closedError, offlineError } from '../../library-errors.js';
import { LibraryError, zeroCounters, type LibraryCounters } from '../../library.js';
import { MediumChanger } from '../changer/changer.js';
import { pairDrives } from '../changer/pairing.js';
import { FIND_IT, listDevices, notFound, type FoundDevice } from '../commands/discovery.js';
import { isTrouble } from '../commands/trouble.js';
import { TapeDrive } from '../drive/drive.js';
import type { Tape } from '../format/tape.js';
import type { ScsiBus } from '../transport.js';
import { ArmLoader } from './arm-loader.js';
import { Books } from './books.js';
import { HandLoader } from './hand-loader.js';
import { isAtHand, type Loader } from './loader.js';
import { Register } from './register.js';
import { Station } from './station.js';

export interface Site {
  readonly bus: ScsiBus;
  readonly serial: string;
  readonly clock: Clock;
  /** The register's. */
  readonly directory: Directory;
  /** The serial numbers of the changer's drives that may be used. */
  readonly drives?: readonly string[] | undefined;
  readonly announce?: ((sentence: string) => void) | undefined;
}

export type Work<T> = (tape: Tape, station: Station) => Promise<T>;

const MOST_TRIES = 4;
const ASK_MS = 2000;
const CLOSE_PATIENCE_MS = 5000;
/** A drive that has failed gets no work for this long, while another can do it. */
const REST_US = 600e6;
const ALERT_US = 24 * 3600e6;

export class Hardware {
  readonly location: string;
  readonly books: Books;
  /** Undefined until the devices are first found. */
  loader: Loader | undefined;
  absence: AbsentLibrary | undefined;
  readonly #counters = zeroCounters();
  readonly #closing = new AbortController();
  readonly #finding = new Turns();
  readonly #cartridgeTurns = new Map<string, Turns>();
  /** Ends each piece of work if it has to wait for a person. The value is its cartridge. */
  readonly #asking = new Map<AbortController, string>();
  #resumed: Deferred<void> | undefined;
  #unpaired: string[] = [];
  #atWork = 0;
  #countedUs = 0;

  constructor(private readonly site: Site) {
    this.location = `scsi:${site.serial}`;
    this.books = new Books(new Register(site.directory));
  }

  get counters(): LibraryCounters {
    this.#countTime(0);
    return this.#counters;
  }

  get paused(): boolean {
    return this.#resumed !== undefined;
  }

  set paused(paused: boolean) {
    if (!paused) this.#resumed?.resolve();
    this.#resumed = paused ? (this.#resumed ?? deferred()) : undefined;
  }

  /** Looks for the devices, unless they have been found. */
  find(): Promise<void> {
    return this.#finding.take(async () => {
      this.#closing.signal.throwIfAborted();
      this.books.register.reload();
      try {
        this.loader ??= await this.#assemble();
        this.absence = undefined;
      } catch (error) {
        this.absence = error instanceof AbsentLibrary ? error : new AbsentLibrary(messageOf(error), '');
      }
    });
  }

  present(): Loader {
    this.#closing.signal.throwIfAborted();
    if (this.loader) return this.loader;
    throw this.absence ?? closedError(this.location);
  }

  isWorking(station: Station): boolean {
    const isResting = ({ fault }: Station): boolean => !!fault && this.site.clock.monotonicUs() < fault.atUs + REST_US;
    // The last drive is tried again each time, so that whoever needs it hears what ails it.
    return !isResting(station) || this.present().stations.every(isResting);
  }

  /** Runs `work` once the cartridge is in a drive: the one that holds it already, or else the one that is named. */
  async run<T>(drive: number, label: string, signal: AbortSignal, work: Work<T>): Promise<T> {
    const loader = this.present();
    if (!loader.stations[drive]) throw new UsageError(`The library has no drive ${drive}.`);
    const turns = this.#cartridgeTurns.get(label) ?? new Turns();
    const patience = new AbortController();
    const endWait = loader instanceof HandLoader ? loader.want(label) : undefined;
    this.#cartridgeTurns.set(label, turns);
    this.#asking.set(patience, label);
    this.#countTime(1);
    try {
      for (;;) {
        await this.site.clock.breathe();
        const place = loader.placeOf(label);
        if (!isAtHand(place)) throw offlineError(label, place);
        if (this.#resumed) await unlessAborted(this.#resumed.promise, signal);
        const done = await turns.take(() => this.#attempt(drive, label, signal, work), signal);
        if (done) return done.result;
        await unlessAborted(sleep(this.site.clock, ASK_MS, patience.signal), signal);
      }
    } finally {
      this.#countTime(-1);
      this.#asking.delete(patience);
      patience.abort();
      endWait?.();
    }
  }

  withdraw(label: string): void {
    for (const [patience, wanted] of this.#asking) {
      if (wanted === label) patience.abort(new LibraryError('unreachable', `Cartridge ${label} was not put in.`));
    }
  }

  /** Makes the cartridge's pending blocks durable, or notes them as lost. */
  async commit(label: string): Promise<void> {
    const station = this.present().stations.find((some) => some.hasPending(label));
    if (!station) return;
    this.#countTime(1);
    await station.use(() => station.commit()).finally(() => this.#countTime(-1));
  }

  problems(): string[] {
    const { alerts, writeProtected } = this.books;
    const nowUs = this.site.clock.monotonicUs();
    for (const [sentence, atUs] of alerts) if (nowUs > atUs + ALERT_US) alerts.delete(sentence);
    const locked = [...writeProtected].filter((label) => this.books.register.get(label).stamp === '').join(', ');
    return [
      ...(this.loader?.problems() ?? []),
      ...(this.loader?.stations ?? []).flatMap(({ fault }) => fault?.message ?? []),
      ...this.#unpaired,
      ...this.books.wornAmong(this.loader?.labels() ?? []),
      ...alerts.keys(),
      ...(locked
        ? [`Blank, but write-protected: ${locked}. Slide the tab back, and run \`varve library import\`.`]
        : []),
    ];
  }

  async close(): Promise<void> {
    this.#closing.abort(closedError(this.location));
    await this.#finding.idle();
    const { stations = [] } = this.loader ?? {};
    await Promise.all([this.loader?.close(), ...stations.map((station) => station.close(CLOSE_PATIENCE_MS))]);
    if (this.loader) await this.books.register.save().catch(() => undefined);
  }

  /** Undefined if a person is yet to put the cartridge in. */
  async #attempt<T>(
    drive: number,
    label: string,
    signal: AbortSignal,
    work: Work<T>,
  ): Promise<{ result: T } | undefined> {
    const loader = this.present();
    for (let tries = 1; ; tries++) {
      const station = loader.stations.find(({ loaded }) => loaded === label) ?? itemAt(loader.stations, drive);
      const wasStreaming = station.hasPending(label);
      try {
        return await station.use(async () => {
          const tape = await loader.bring(station, label, signal);
          const done = tape && { result: await work(tape, station) };
          station.fault = undefined;
          return done;
        }, signal);
      } catch (error) {
        signal.throwIfAborted();
        // What was streaming is lost, and its writer should hear of that now and not at its flush.
        if (isTrouble(error, 'reset', 'empty', 'working') && tries < MOST_TRIES && !wasStreaming) continue;
        throw await this.#blame(station, error);
      }
    }
  }

  /** Takes a drive out of use for a while if the fault is its own, and another can go on. */
  async #blame(station: Station, error: unknown): Promise<unknown> {
    if (!isTrouble(error, 'hardware', 'link', 'taken') || error.device !== 'drive') return error;
    station.fault = { message: error.message, atUs: this.site.clock.monotonicUs() };
    if (this.isWorking(station)) return new LibraryError('unreachable', error.message);
    // Its cartridge stays where it is if the drive does not even eject.
    await station.use(() => this.present().clear(station)).catch(() => undefined);
    return new LibraryError('dead-drive', error.message);
  }

  async #assemble(): Promise<Loader> {
    const { bus, clock, serial, drives: named, announce = () => {} } = this.site;
    const { books } = this;
    const { signal } = this.#closing;
    const counters = this.#counters;
    const list = await listDevices(bus, clock);
    const device = list.found.find((some) => some.serial === serial);
    if (!device) throw new AbsentLibrary(notFound(serial, list), FIND_IT);
    const onSeek = (backward: boolean): void => {
      counters.seeks++;
      counters.backwardSeeks += Number(backward);
    };
    const stationOf = (found: FoundDevice): Station =>
      new Station(new TapeDrive(bus, clock, found, onSeek), books, clock, signal);
    if (device.kind === 'drive') return new HandLoader(stationOf(device), books, counters, announce);

    const changer = new MediumChanger(bus, clock, device, signal);
    const elements = await changer.inventory();
    const drives = list.found.filter(({ kind }) => kind === 'drive');
    const pairs = [...pairDrives(elements, drives, named)];
    const lacking = (named?.length ?? elements.filter(({ kind }) => kind === 'drive').length) - pairs.length;
    const causes = list.unreadable.map(({ cause }) => `${cause} `).join('');
    const advice = list.unreadable.some(({ busy }) => busy)
      ? 'Another program has a drive open, which may be a mounted Varve store. Stop it, or wait until it is idle.'
      : `${causes}Check the cables, or list the drives to use in the changer's order, with --tape-drives or under \`drives\` in varve.toml.`;
    if (pairs.length === 0) throw new AbsentLibrary(`No drive of the changer ${serial} is found.`, advice);
    if (lacking > 0) this.#unpaired = [`Drives of the changer ${serial} that were not found: ${lacking}. ${advice}`];
    const addresses = new Map(pairs.map(([address, found]) => [stationOf(found), address]));
    return new ArmLoader(changer, addresses, books, counters, signal, elements);
  }

  #countTime(change: number): void {
    const nowUs = this.site.clock.monotonicUs();
    if (this.#atWork > 0) this.#counters.simulatedSeconds += (nowUs - this.#countedUs) / 1e6;
    this.#countedUs = nowUs;
    this.#atWork += change;
  }
}

const inUse = new WeakMap<ScsiBus, Map<string, { hardware: Hardware; users: number }>>();

/** A device opens only once, so all libraries of this process that name it share it. The last to leave closes it. */
export function shareHardware(site: Site): { hardware: Hardware; leave: () => Promise<void> } {
  const key = `${site.serial} ${site.directory.path}`;
  const shares = inUse.get(site.bus) ?? new Map<string, { hardware: Hardware; users: number }>();
  const share = shares.get(key) ?? { hardware: new Hardware(site), users: 0 };
  inUse.set(site.bus, shares.set(key, share));
  share.users++;
  const leave = async (): Promise<void> => {
    if (--share.users > 0) return;
    shares.delete(key);
    await share.hardware.close();
  };
  return { hardware: share.hardware, leave };
}
