// A robot whose directory may be absent, as that of a share that is not mounted is. Nothing is written there meanwhile.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf, messageOf } from '../../base/errors.js';
import type { Directory } from '../disk/directory.js';
import { AbsentLibrary, closedError } from '../library-errors.js';
import type { Cartridge, Changer, Claimant, Drive, Library, LibraryCounters, NewBlock } from '../library.js';
import { type SimulatedFault, type Traits, type Transfer, type WantedCartridges, zeroCounters } from '../library.js';
import type { Word } from '../word.js';
import { CARTRIDGE_SUFFIX } from './cartridge-file.js';
import { MANIFEST_NAME } from './manifest.js';
import { DEFAULT_PRESET, PRESETS } from './presets.js';
import { Robot, traitsOf } from './robot.js';
import { isFurniture } from './shelf.js';

export interface Site {
  readonly location: string;
  /** It is first called when the library is there, as only then is its disk known. */
  readonly open: () => Robot;
  /** For making a library. */
  readonly plainDirectory: Directory;
  readonly otherLabels: () => readonly string[];
}

const MOUNT_OR_MAKE = 'Mount its disk, or make a new library there with `varve library add --pool`.';
const MOUNT_OR_NAME = 'Mount its disk, or name the right place in varve.toml. A new library needs an empty directory.';

/** Undefined if the directory holds a library. */
export function absenceAt(location: string): AbsentLibrary | undefined {
  if (existsSync(join(location, MANIFEST_NAME))) return undefined;
  try {
    const names = readdirSync(location).filter((name) => !isFurniture(name));
    if (names.some((name) => name.endsWith(CARTRIDGE_SUFFIX))) return undefined;
    if (names.includes('blocks') || names.includes('pool.json')) {
      return new AbsentLibrary(`${location} is a directory pool, whose name is file://${location}.`, MOUNT_OR_NAME);
    }
    return names.length === 0
      ? new AbsentLibrary(`The library ${location} is an empty directory.`, MOUNT_OR_MAKE, true)
      : new AbsentLibrary(
          `${location} is not a tape library: it has no ${MANIFEST_NAME} and no cartridge.`,
          MOUNT_OR_NAME,
        );
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'does not exist' : `cannot be read: ${messageOf(error)}`;
    return new AbsentLibrary(`The library ${location} ${cause}.`, MOUNT_OR_NAME);
  }
}

/** It has no drives and no cartridges until it is first found. If it goes later, its last inventory stands. */
export class RemovableRobot implements Library, Changer {
  readonly location: string;
  readonly changer: Changer = this;
  #robot: Robot | undefined;
  /** Why a library that has come was not taken into use. */
  #clash: AbsentLibrary | undefined;
  #paused = false;
  #closed = false;

  constructor(private readonly site: Site) {
    this.location = site.location;
    if (!absenceAt(site.location)) this.#robot = site.open();
  }

  get disk(): string {
    return this.#robot?.disk ?? this.location;
  }

  get traits(): Traits {
    return this.#robot?.traits ?? traitsOf(PRESETS[DEFAULT_PRESET]);
  }

  get counters(): Readonly<LibraryCounters> {
    return this.#robot?.counters ?? zeroCounters();
  }

  get paused(): boolean {
    return this.#paused;
  }

  absence(): AbsentLibrary | undefined {
    const absence = absenceAt(this.location);
    if (absence || this.#robot) return absence;
    return (
      this.#clash ??
      new AbsentLibrary(`The library ${this.location} has not been read yet.`, 'It will be within seconds.')
    );
  }

  cartridges(): readonly Cartridge[] {
    return this.#robot?.cartridges() ?? [];
  }

  drives(): readonly Drive[] {
    return this.#robot?.drives() ?? [];
  }

  freeBytes(): number {
    return this.#robot && !this.absence() ? this.#robot.freeBytes() : 0;
  }

  async refresh(): Promise<void> {
    return this.#present().refresh();
  }

  async positions(drive: number, label: string): Promise<number[]> {
    return this.#present().positions(drive, label);
  }

  async read(drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer> {
    return this.#present().read(drive, label, position, maxBytes);
  }

  async append(drive: number, label: string, block: NewBlock): Promise<number> {
    return this.#present().append(drive, label, block);
  }

  // The robot must hear of it in any case, to let go of the blocks. It finds by itself that their file has gone.
  async flush(label: string, positions: readonly number[]): Promise<void> {
    return (this.#robot ?? this.#present()).flush(label, positions);
  }

  async erase(drive: number, label: string): Promise<void> {
    return this.#present().erase(drive, label);
  }

  async epoch(): Promise<number> {
    return this.#present().epoch();
  }

  async claimant(): Promise<Claimant> {
    return this.#present().claimant();
  }

  async claim(epoch: number, writer: string, store?: string): Promise<void> {
    return this.#present().claim(epoch, writer, store);
  }

  async lastWord(): Promise<Word | undefined> {
    return this.#present().lastWord();
  }

  async say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    return this.#present().say(word, mayFollow);
  }

  estimateSeconds(transfers: readonly Transfer[]): number {
    return this.#robot?.estimateSeconds(transfers) ?? 0;
  }

  pause(): void {
    this.#paused = true;
    this.#robot?.pause();
  }

  resume(): void {
    this.#paused = false;
    this.#robot?.resume();
  }

  async add(wanted: WantedCartridges): Promise<string[]> {
    return this.#present().add(wanted);
  }

  async furnish({ count, ...wanted }: WantedCartridges, takenLabels: readonly string[]): Promise<string[]> {
    if (this.#robot) {
      throw new AbsentLibrary(
        `The library ${this.location} went away during this mount.`,
        'To replace it, first unmount and mount.',
      );
    }
    await Robot.create(this.site.plainDirectory, { ...wanted, preset: DEFAULT_PRESET, tapes: count, takenLabels });
    return Array.from(this.#present().cartridges(), ({ label }) => label);
  }

  export(label: string): void {
    this.#present().export(label);
  }

  import(label: string): void {
    this.#present().import(label);
  }

  inject(fault: SimulatedFault): void {
    (fault.kind === 'clear' ? this.#robot : this.#present())?.inject(fault);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#robot?.close();
  }

  #present(): Robot {
    if (this.#closed) throw closedError(this.location);
    const absence = absenceAt(this.location);
    if (absence) throw absence;
    if (this.#robot) return this.#robot;
    const robot = this.site.open();
    const others = new Set(this.site.otherLabels());
    const twin = robot.cartridges().find(({ label }) => others.has(label));
    if (twin) {
      this.#clash = new AbsentLibrary(
        `${this.location} and another library both hold a cartridge ${twin.label}.`,
        'Take one out.',
      );
      throw this.#clash;
    }
    if (this.#paused) robot.pause();
    return (this.#robot = robot);
  }
}
