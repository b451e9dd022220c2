// Tries each drive of a library on one cartridge, which it has read and found blank. It needs no store.
import { must } from '../../../base/assert.js';
import { Failure, messageOf, UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import { MemoryDirectory } from '../../disk/memory-directory.js';
import type { Tape } from '../format/tape.js';
import { isWriteOnce } from '../library/cartridges.js';
import { HandLoader } from '../library/hand-loader.js';
import { Hardware, type Site } from '../library/hardware.js';
import { isAtHand } from '../library/loader.js';
import type { Station } from '../library/station.js';
import { Trial, type Finding } from './trial.js';

export interface Step {
  readonly drive: string;
  readonly name: string;
  readonly ok: boolean;
  readonly seconds: number;
  readonly detail: string;
  readonly bytes?: number;
}

export interface SelfTestOptions extends Omit<Site, 'directory' | 'announce'> {
  /** A barcode. Without it, a changer's cartridges are read one by one until one is blank. */
  readonly cartridge?: string | undefined;
  /** How much each drive writes. */
  readonly sizeBytes: number;
  readonly signal: AbortSignal;
  readonly onStep: (step: Step) => void;
}

export interface SelfTestPlan {
  readonly drives: string[];
  /** Those that may be read, in order. None for a drive alone, which tries what it holds. */
  readonly candidates: string[];
}

/** For the label on a cartridge that has no barcode. */
const NAMELESS = 'SELFTEST';

/** Why it may not be written, if so. */
function objectionTo({ sight, medium }: Tape): string | undefined {
  if (sight.kind === 'varve') return sight.store ? 'belongs to a Varve store' : 'holds an unfinished self-test';
  if (sight.kind !== 'blank') return `holds ${sight.holds}`;
  if (medium.writeOnce) return 'is write-once';
  return medium.writeProtected ? 'is write-protected' : undefined;
}

export class SelfTest {
  readonly steps: Step[] = [];
  /** The one that was written. */
  cartridge: string | undefined;
  readonly #hardware: Hardware;

  constructor(private readonly options: SelfTestOptions) {
    // A store's register is neither trusted nor changed.
    this.#hardware = new Hardware({ ...options, directory: new MemoryDirectory() });
  }

  /** It moves and writes nothing. */
  async plan(): Promise<SelfTestPlan> {
    const hardware = this.#hardware;
    const { cartridge } = this.options;
    await hardware.find();
    if (hardware.absence) throw new UsageError(hardware.absence.message);
    const loader = hardware.present();
    const drives = loader.stations.map(({ drive }) => drive.serial);
    if (loader instanceof HandLoader) {
      if (cartridge === undefined) return { drives, candidates: [] };
      throw new UsageError('A drive alone is tried on the cartridge that it holds. Leave the barcode out.');
    }
    const atHand = loader.labels().filter((label) => isAtHand(loader.placeOf(label)));
    const candidates = atHand.filter((label) => label === (cartridge ?? label) && !isWriteOnce(hardware.books, label));
    if (candidates.length > 0) return { drives, candidates: candidates.sort() };
    const which = cartridge === undefined ? 'cartridge' : `cartridge ${cartridge}`;
    throw new UsageError(`${hardware.location} has no ${which} in its slots that can be erased again.`);
  }

  /** What goes wrong with the devices is a step that fails, and no error. */
  async run({ candidates }: SelfTestPlan): Promise<void> {
    const loader = this.#hardware.present();
    const { signal } = this.options;
    for (const station of loader.stations) {
      if (signal.aborted) return;
      const alone = loader instanceof HandLoader;
      await this.#try(station, () => (alone ? this.#openHeld(station) : this.#loadFirstBlank(station, candidates)));
      if (!alone) await this.#step(station, 'unload', () => this.#putBack(station));
    }
  }

  /** What is wrong with the library besides. */
  problems(): string[] {
    return this.#hardware.problems();
  }

  close(): Promise<void> {
    return this.#hardware.close();
  }

  async #openHeld(station: Station): Promise<Tape> {
    const state = await station.drive.settledState(this.options.signal);
    if (state === 'empty') throw new Failure('The drive holds no cartridge. Put a blank one in, and try again.');
    const tape = await station.open(state);
    const objection = objectionTo(tape);
    if (objection) throw new Failure(`The cartridge ${objection}, and was left alone. Put a blank one in.`);
    return tape;
  }

  async #loadFirstBlank(station: Station, candidates: readonly string[]): Promise<Tape> {
    const { signal } = this.options;
    const loader = this.#hardware.present();
    const passed: string[] = [];
    for (const label of this.cartridge === undefined ? candidates : [this.cartridge]) {
      // A cartridge that was left in another drive must come out of that first.
      const holder = loader.stations.find((other) => other !== station && other.loaded === label);
      await holder?.use(() => loader.clear(holder));
      const tape = must(await loader.bring(station, label, signal), 'a changer waits for no person');
      const objection = objectionTo(tape);
      if (objection === undefined) {
        this.cartridge = label;
        return tape;
      }
      passed.push(`${label} ${objection}`);
    }
    throw new Failure(`No blank cartridge was found, and none was written: ${passed.join('; ')}.`);
  }

  async #try(station: Station, load: () => Promise<Tape>): Promise<void> {
    const { sizeBytes, signal } = this.options;
    let trial: Trial | undefined;
    await this.#step(station, 'load', async () => {
      const tape = await station.use(load);
      const { capacityBytes, serial } = tape.medium;
      trial = new Trial(station, tape, this.cartridge ?? NAMELESS, sizeBytes, signal);
      const facts = [capacityBytes && formatSize(capacityBytes), serial && `serial number ${serial}`].filter(Boolean);
      return { detail: [`${this.cartridge ?? 'the cartridge'} is blank`, ...facts].join(', ') };
    });
    // Each step takes the drive anew, since a failure can close it.
    await trial?.run((name, work) => this.#step(station, name, () => station.use(work)));
  }

  async #putBack(station: Station): Promise<Finding> {
    await station.use(() => this.#hardware.present().clear(station));
    return { detail: 'the drive is empty' };
  }

  async #step({ drive }: Station, name: string, work: () => Promise<Finding>): Promise<boolean> {
    const { clock, onStep } = this.options;
    const startUs = clock.monotonicUs();
    const outcome = await work().then(
      (finding) => ({ ok: true, ...finding }),
      (error: unknown) => ({ ok: false, detail: messageOf(error) }),
    );
    const step = {
      drive: drive.serial,
      name,
      seconds: Math.round((clock.monotonicUs() - startUs) / 1e4) / 100,
      ...outcome,
    };
    this.steps.push(step);
    onStep(step);
    return step.ok;
  }
}
