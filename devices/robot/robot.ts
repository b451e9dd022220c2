// The simulated tape library.
import type { Clock } from '../../base/clock.js';
import { type Directory, type Unlock } from '../disk/directory.js';
import { totalLength } from '../disk/parts.js';
import { UsageError } from '../../base/errors.js';
import { closedError, fencedError, offlineError } from '../library-errors.js';
import { type Cartridge, type Drive, type Library, type LibraryCounters, LibraryError } from '../library.js';
import type { Changer, Claimant, NewBlock, SimulatedFault, Traits, Transfer, WantedCartridges } from '../library.js';
import type { Word } from '../word.js';
import type { Appended, CartridgeFile } from './cartridge-file.js';
import { badBlockError, deadDriveError, fromDiskError, fromLibraryDiskError, MediaFaults } from './faults.js';
import { FIRST_POSITION, FRAME_BYTES, FRAMING_BYTES } from './format.js';
import { type DriveState, Mechanism } from './mechanism.js';
import { Operations } from './operations.js';
import { PRESETS, shrunk, type Preset, type PresetName } from './presets.js';
import { Shelf } from './shelf.js';
import { estimateSeconds } from './time-model.js';
import { Unflushed } from './unflushed.js';
import { WordFile } from './word-file.js';

export interface RobotLayout {
  readonly preset: PresetName;
  readonly drives?: number;
  readonly tapes?: number;
  readonly tapeBytes?: number;
  readonly pool: string;
  /** Labels of other libraries. The new ones begin with other letters. */
  readonly takenLabels?: readonly string[];
}

export interface RobotPace {
  /** The seconds waited for each simulated one: 1 is real time, and 0 only counts. */
  readonly timeScale: number;
  /** Each byte takes the time and the length of tape of this many, so that a simulation needs few. */
  readonly shrink?: number;
}

const MOST_UNFLUSHED_BYTES = 256 * 2 ** 20;

type Work<T> = (file: CartridgeFile, drive: DriveState, signal: AbortSignal) => Promise<T>;

export function traitsOf(model: Preset): Traits {
  return {
    seekCost: 'high',
    deletion: model.writeOnce ? 'nothing' : 'cartridge',
    readsByRequest: false,
    space: 'disk',
    supply: 'fixed',
    remote: false,
    portable: true,
    // A second of the drive's work, so that a slow one still shows progress.
    flushBytes: Math.min(MOST_UNFLUSHED_BYTES, model.writeBytesPerSecond),
  };
}

/** A tape library that keeps each cartridge in a file and takes as long as the real one would. */
export class Robot implements Library, Changer {
  readonly location: string;
  readonly disk: string;
  readonly preset: PresetName;
  readonly traits: Traits;
  readonly changer: Changer = this;
  readonly #clock: Clock;
  readonly #directory: Directory;
  readonly #shelf: Shelf;
  readonly #word: WordFile;
  readonly #model: Preset;
  readonly #mechanism: Mechanism;
  readonly #operations = new Operations();
  readonly #unflushed = new Unflushed();
  readonly #faults = new MediaFaults();
  #claim = { epoch: 0, writer: '' };
  readonly #closing = new AbortController();

  private constructor(directory: Directory, clock: Clock, timeScale: number, shrink: number) {
    this.#clock = clock;
    this.#shelf = Shelf.open(directory);
    this.#directory = directory;
    this.#word = new WordFile(directory, clock);
    this.location = directory.path;
    this.disk = directory.disk;
    this.preset = this.#shelf.manifest.preset;
    this.#model = shrunk(PRESETS[this.preset], shrink);
    this.traits = traitsOf(this.#model);
    this.#mechanism = new Mechanism(this.#model, this.#shelf.manifest.drives, clock, timeScale);
  }

  static async create(directory: Directory, layout: RobotLayout): Promise<void> {
    const preset = PRESETS[layout.preset];
    const shelf = Shelf.blank(directory, layout.preset, layout.drives ?? preset.drives, layout.takenLabels);
    await shelf.add(layout.tapes ?? preset.tapes, layout.pool, layout.tapeBytes ?? preset.tapeBytes);
  }

  static open(directory: Directory, clock: Clock, pace: RobotPace): Promise<Robot> {
    return promised(() => Robot.openNow(directory, clock, pace));
  }

  static openNow(directory: Directory, clock: Clock, { timeScale, shrink = 1 }: RobotPace): Robot {
    if (!(timeScale >= 0 && timeScale < Infinity)) throw new UsageError('The time scale must be 0 or more.');
    return new Robot(directory, clock, timeScale, shrink);
  }

  get counters(): Readonly<LibraryCounters> {
    return this.#mechanism.counters;
  }

  get paused(): boolean {
    return this.#operations.paused;
  }

  cartridges(): Cartridge[] {
    return this.#shelf.cartridges().map((cartridge) => {
      if (cartridge.place !== 'slot') return cartridge;
      if (this.#faults.isLost(cartridge.label)) return { ...cartridge, place: 'missing' };
      const loaded = this.#mechanism.drives.some((drive) => drive.loaded === cartridge.label);
      return loaded ? { ...cartridge, place: 'drive' } : cartridge;
    });
  }

  drives(): Drive[] {
    return this.#mechanism.drives.map((drive) => ({ ...drive }));
  }

  freeBytes(): number {
    return this.#directory.freeBytes();
  }

  refresh(): Promise<void> {
    return promised(() => this.#openShelf().refresh());
  }

  positions(drive: number, label: string): Promise<number[]> {
    return this.#operate(drive, label, 'read', (file, _, signal) =>
      file.positions(() => this.#clock.breathe().then(() => signal.throwIfAborted())),
    );
  }

  read(drive: number, label: string, position: number, maxBytes = Infinity): Promise<Buffer> {
    return this.#operate(drive, label, 'read', (file, state, signal) => {
      const blockBytes = file.lengthAt(position);
      if (blockBytes === undefined || this.#faults.isBad(label, position)) throw badBlockError(label, position);
      const lengthBytes = Math.min(blockBytes, maxBytes);
      const end = position + lengthBytes + (lengthBytes === blockBytes ? FRAMING_BYTES : FRAME_BYTES);
      const pass = { direction: 'read', position, lengthBytes, end } as const;
      return this.#mechanism.pass(state, pass, signal, file.read(position, lengthBytes));
    });
  }

  append(drive: number, label: string, { build }: NewBlock): Promise<number> {
    return this.#operate(drive, label, 'write', async (file, state, signal) => {
      const position = this.#shelf.end(label);
      const parts = build(position);
      const lengthBytes = totalLength(parts);
      const end = position + lengthBytes + FRAMING_BYTES;
      const usedBytes = end - FIRST_POSITION;
      if (usedBytes > file.header.capacityBytes || this.#faults.endsBefore(label, usedBytes)) {
        throw new LibraryError('end-of-tape', `Cartridge ${label} has no room for ${lengthBytes} more bytes.`);
      }
      if (this.#faults.isBad(label, position)) {
        // A drive spaces over a bad spot, so the next append may succeed.
        if (!this.#faults.isBad(label, end)) this.#shelf.extend(label, end);
        throw badBlockError(label, position);
      }
      const pass = { direction: 'write', position, lengthBytes, end } as const;
      const block = { position, lengthBytes };
      await this.#unflushed.add(
        label,
        block,
        () => this.#take(label, 'write'),
        async () => {
          await this.#mechanism.pass(state, pass, signal, file.append(position, parts));
          this.#shelf.extend(label, end);
        },
      );
      return position;
    });
  }

  async flush(label: string, positions: readonly number[]): Promise<void> {
    try {
      await this.#unflushed.flush(label, positions, async (file, blocks) => {
        const unlock = await this.#word.lock('shared', this.#closing.signal);
        try {
          // A closing frame behind a gap would pass a block with a hole in it for whole.
          this.#requireNamed(label, blocks, 'begun');
          await this.#shelf.secureNames();
          await file.complete(blocks);
          this.#requireNamed(label, blocks, 'whole');
          await file.uncache(blocks);
        } finally {
          unlock();
        }
      });
    } catch (error) {
      throw fromDiskError(error, label);
    }
  }

  async erase(drive: number, label: string): Promise<void> {
    if (this.#model.writeOnce)
      throw new LibraryError('refused', `Cartridge ${label} is write-once and cannot be erased.`);
    await this.#unflushed.drop(label);
    await this.#operate(drive, label, 'write', (file, state, signal) => {
      const pass = { direction: 'write', position: FIRST_POSITION, lengthBytes: 0, end: FIRST_POSITION } as const;
      return this.#mechanism.pass(state, pass, signal, this.#shelf.erase(file.header));
    });
  }

  epoch(): Promise<number> {
    return promised(() => this.#openShelf().reread().epoch);
  }

  claimant(): Promise<Claimant> {
    return promised(() => {
      const { epoch, writer, store } = this.#openShelf().reread();
      return { epoch, writer, store };
    });
  }

  claim(epoch: number, writer: string, store?: string): Promise<void> {
    return promised(() => {
      this.#claim = { epoch, writer };
      this.#checkFence();
      try {
        if (this.#shelf.manifest.epoch < epoch) this.#shelf.update({ epoch, writer, store });
      } catch (error) {
        throw fromLibraryDiskError(error, this.location);
      }
    });
  }

  lastWord(): Promise<Word | undefined> {
    return promised(() => this.#word.read());
  }

  async say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    let unlock: Unlock | undefined;
    try {
      unlock = await this.#word.lock('exclusive', this.#closing.signal);
      this.#checkFence();
      await this.#word.replace(word, mayFollow);
      this.#shelf.settle();
    } catch (error) {
      throw fromLibraryDiskError(error, this.location);
    } finally {
      unlock?.();
    }
  }

  estimateSeconds(transfers: readonly Transfer[]): number {
    return estimateSeconds(this.#model, this.#mechanism.drives, transfers);
  }

  pause(): void {
    this.#operations.paused = true;
  }

  resume(): void {
    this.#operations.paused = false;
  }

  /** Without `tapeBytes`, the new cartridges are as big as the newest of their pool, or else of the library. */
  async add({ count, pool, tapeBytes }: WantedCartridges): Promise<string[]> {
    const { cartridges } = this.#openShelf().manifest;
    const model = cartridges.findLast((cartridge) => cartridge.pool === pool) ?? cartridges.at(-1);
    return this.#shelf.add(count, pool, tapeBytes ?? model?.capacityBytes ?? PRESETS[this.preset].tapeBytes);
  }

  export(label: string): void {
    this.#openShelf().setExported(label, true);
    this.#takeAway(label, 'exported');
  }

  import(label: string): void {
    this.#openShelf().setExported(label, false);
  }

  inject(fault: SimulatedFault): void {
    this.#faults.inject(fault);
    if (fault.kind === 'clear') for (const drive of this.#mechanism.drives) drive.working = true;
    if (fault.kind === 'lost-cartridge') this.#takeAway(fault.label, 'missing');
    if (fault.kind !== 'dead-drive') return;
    const state = this.#drive(fault.drive);
    state.working = false;
    this.#mechanism.remove(state.loaded);
    void this.#operations.fail(deadDriveError(fault.drive), ({ drive }) => drive === fault.drive);
  }

  async close(): Promise<void> {
    this.#closing.abort(closedError(this.location));
    await this.#operations.fail(closedError(this.location), () => true);
    await this.#unflushed.drop();
  }

  #operate<T>(drive: number, label: string, access: 'read' | 'write', work: Work<T>): Promise<T> {
    return this.#operations.run(drive, label, async (signal) => {
      let file: CartridgeFile | undefined;
      let unlock: Unlock | undefined;
      try {
        const state = this.#drive(drive);
        if (!state.working) throw deadDriveError(drive);
        // What is bound to fail does so before any wait.
        if (this.paused || state.loaded !== label) {
          this.#take(label, access).close();
          await this.#operations.whilePaused(signal);
          await this.#mechanism.load(state, label, signal);
          await this.#operations.whilePaused(signal);
        }
        if (access === 'write') unlock = await this.#word.lock('shared', signal);
        file = this.#take(label, access);
        return await work(file, state, signal);
      } catch (error) {
        if (error instanceof LibraryError && error.fault === 'offline') this.#mechanism.remove(label);
        throw fromDiskError(error, label);
      } finally {
        file?.close();
        unlock?.();
      }
    });
  }

  #take(label: string, access: 'read' | 'write'): CartridgeFile {
    if (access === 'write') {
      this.#checkFence();
      this.#word.check();
    }
    if (this.#faults.isLost(label)) throw offlineError(label, 'missing');
    return this.#openShelf().take(label, access);
  }

  /** The file may have been deleted, replaced or cut short while the blocks were being written. */
  #requireNamed(label: string, blocks: readonly Appended[], state: 'begun' | 'whole'): void {
    const named = this.#take(label, 'write');
    try {
      const isThere = (block: Appended): boolean =>
        state === 'begun' ? named.hasBegun(block) : named.lengthAt(block.position) === block.lengthBytes;
      const gone = blocks.find((block) => !isThere(block));
      if (gone) throw badBlockError(label, gone.position);
    } finally {
      named.close();
    }
  }

  #takeAway(label: string, place: 'exported' | 'missing'): void {
    this.#mechanism.remove(label);
    void this.#operations.fail(offlineError(label, place), (operation) => operation.label === label);
  }

  #checkFence(): void {
    const { epoch, writer } = this.#openShelf().reread();
    if (epoch > this.#claim.epoch || (epoch > 0 && epoch === this.#claim.epoch && writer !== this.#claim.writer)) {
      throw fencedError(this.location, this.#claim.epoch, epoch);
    }
  }

  #drive(index: number): DriveState {
    const state = this.#mechanism.drives[index];
    if (!state) throw new UsageError(`The library has no drive ${index}.`);
    return state;
  }

  #openShelf(): Shelf {
    this.#closing.signal.throwIfAborted();
    return this.#shelf;
  }
}

function promised<T>(action: () => T): Promise<T> {
  return new Promise((resolve) => resolve(action()));
}
