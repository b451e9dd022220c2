// A machine with a fake tape room, on a simulated clock, for tests of the `scsi:` library alone.
import assert from 'node:assert/strict';
import { expect } from 'vitest';
import type { Clock } from '../../base/clock.js';
import { deferred } from '../../base/waiting.js';
import { openScsiLibrary, type ScsiLibrary, type ScsiSettings } from '../../devices/scsi/library/library.js';
import { SimulatedClock } from '../sim/clock.js';
import { SimulatedDisk } from '../sim/disk.js';
import { Power } from '../sim/power.js';
import { Random } from '../sim/random.js';
import { appendBlock, textsOn } from '../support/library-contract.js';
import type { CommandName } from '../support/scsi/commands.js';
import { Operator } from '../support/scsi/operator.js';
import { type RoomOptions, TapeRoom } from '../support/scsi/tape-room.js';

export const [FIRST, SECOND, THIRD] = ['A00001L9', 'A00002L9', 'A00003L9'];
export const MIB = 2 ** 20;
export const MINUTE = 60_000;

/** More than the two hours of a first load take. */
const MOST_POLLS = 9000;

export interface SiteOptions extends Omit<RoomOptions, 'clock'> {
  readonly timed?: boolean;
  readonly seed?: number;
  readonly settings?: ScsiSettings;
}

export class Site {
  readonly clock = new SimulatedClock();
  readonly random: Random;
  readonly room: TapeRoom;
  readonly operator: Operator;
  readonly announced: string[] = [];
  register: SimulatedDisk;
  library!: ScsiLibrary;
  #kill = () => {};

  constructor(private readonly options: SiteOptions) {
    this.random = new Random(options.seed ?? 1);
    this.room = new TapeRoom({ ...options, clock: options.timed ? this.clock : undefined });
    this.operator = new Operator(this.room);
    this.register = new SimulatedDisk('library', this.random, this.clock);
  }

  get drive() {
    return this.room.drives[0];
  }

  /** Starts a new process, after killing the last. */
  async start(store = 'ours'): Promise<void> {
    this.#kill();
    const [bus, power] = [this.room.bus().process(), new Power()];
    this.#kill = () => (bus.kill(), (power.off = true));
    const after: Clock['after'] = (delayMs, action) => this.clock.after(delayMs, () => power.off || action());
    const clock = {
      after,
      nowUs: () => this.clock.nowUs(),
      monotonicUs: () => this.clock.monotonicUs(),
      breathe: () => this.clock.breathe(),
    };
    const { settings } = this.options;
    const [serial, directory] = [this.room.serial, this.register.attach(power)];
    const announce = (sentence: string) => this.announced.push(sentence);
    this.library = await openScsiLibrary({ bus, serial, pool: 'main', clock, directory, settings, announce });
    if (!this.library.absence()) await this.library.claim(1, 'writer', store);
  }

  /** As `start`, on a machine that remembers nothing of the cartridges. */
  startElsewhere(store?: string): Promise<void> {
    this.register = new SimulatedDisk('library', this.random, this.clock);
    return this.start(store);
  }

  /** Calls `act` just before such a command, once so many have passed. Returns the function that calls it off. */
  before(command: CommandName | 'any', passed: number, act: () => void): () => void {
    const stop = this.room.watch((_, name) => {
      if ((command !== 'any' && name !== command) || passed-- > 0) return;
      stop();
      act();
    });
    return stop;
  }

  /** Kills the process in the middle of `work`. */
  async killDuring(work: () => Promise<unknown>, command: CommandName, passed: number): Promise<void> {
    const killed = deferred();
    this.before(command, passed, () => (this.kill(), killed.resolve()));
    await Promise.race([killed.promise, work().then(() => expect.unreachable('The work ended before the kill.'))]);
  }

  kill(): void {
    this.#kill();
  }

  /** From now on a person does all that the library asks. */
  attend(): void {
    this.room.watch((_, name) => name === 'TEST UNIT READY' && this.operator.serve(this.library.errands()));
  }

  cartridge(label: string) {
    return this.library.cartridges().find((cartridge) => cartridge.label === label)!;
  }

  /** Appends without a flush. */
  stream(label: string, block: string | number, drive = 0): Promise<number> {
    const bytes = typeof block === 'string' ? Buffer.from(block) : this.random.bytes(block);
    return this.library.append(drive, label, { build: () => [bytes] });
  }

  write(label: string, text: string, drive = 0): Promise<number> {
    return appendBlock(this.library, label, () => [Buffer.from(text)], drive);
  }

  texts(label: string): Promise<string[]> {
    return textsOn(this.library, label);
  }
}

/** Runs `story` with the library open, and fails if it breaks any rule of the fake. */
export async function atSite(options: SiteOptions, story: (site: Site) => Promise<unknown>): Promise<void> {
  const site = new Site(options);
  const requireProgress = () => assert((site.drive.counts['TEST UNIT READY'] ?? 0) < MOST_POLLS, 'It waits for ever.');
  await site.clock.run(
    site.start().then(() => story(site)),
    requireProgress,
  );
  expect(site.room.violations).toEqual([]);
}

/** For `rejects.toMatchObject`. */
export const failure = (fault: string, words: RegExp) => ({ fault, message: expect.stringMatching(words) });
