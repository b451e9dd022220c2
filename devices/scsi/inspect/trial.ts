// One drive's part of the self-test: all that a store asks of it, on a blank cartridge, which it leaves blank.
import { randomBytes } from 'node:crypto';
import { itemAt } from '../../../base/assert.js';
import { Failure } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import type { Tape } from '../format/tape.js';
import type { Station } from '../library/station.js';

/** Runs one step and notes its outcome, which is what `work` says or throws. Resolves with whether it passed. */
export type Stepper = (name: string, work: () => Promise<Finding>) => Promise<boolean>;

export interface Finding {
  readonly detail: string;
  /** What it moved, where a speed is of interest. */
  readonly bytes?: number;
}

const BLOCK_BYTES = 16 * 2 ** 20;
/** One record, two with a short last one, and several. */
const ODD_LENGTHS = [1, 8192, 600_001];

export class Trial {
  /** No drive compresses over so long a distance, so each block can be another stretch of it. */
  readonly #noise: Buffer;
  readonly #blocks: { readonly position: number; readonly bytes: Buffer }[] = [];
  #stamp: string | undefined;

  constructor(
    private readonly station: Station,
    private tape: Tape,
    private readonly label: string,
    private readonly sizeBytes: number,
    private readonly signal: AbortSignal,
  ) {
    this.#noise = randomBytes(2 * Math.min(BLOCK_BYTES, Math.max(sizeBytes, ...ODD_LENGTHS)));
  }

  /** It stops at the first failure, but always tries to erase what it wrote. */
  async run(step: Stepper): Promise<void> {
    const steps = {
      write: () => this.#write(),
      flush: () => this.#flush(),
      'find the end': () => this.#findEnd(),
      locate: () => this.#locate(),
      append: () => this.#appendAfterReading(),
      read: () => this.#readAll(),
    };
    for (const [name, work] of Object.entries(steps)) if (!(await step(name, work))) break;
    await step('erase', () => this.#erase());
    await step('alerts', () => this.#alerts());
  }

  async #write(): Promise<Finding> {
    const { tape, label } = this;
    await tape.writeLabel({ label, store: '', pool: '' });
    this.#stamp = tape.sight.stamp;
    // Half of the cartridge stays clear of the early warning, which would end the test.
    const wantedBytes = Math.min(this.sizeBytes, (tape.medium.capacityBytes ?? Infinity) / 2);
    let bytes = 0;
    for (let count = 0; (count < ODD_LENGTHS.length || bytes < wantedBytes) && !tape.warned; count++) {
      bytes += await this.#append(ODD_LENGTHS[count] ?? Math.min(BLOCK_BYTES, Math.floor(wantedBytes) - bytes));
    }
    const warning = tape.warned ? ', up to the early warning' : '';
    return { detail: `${formatSize(bytes)} in ${this.#blocks.length} blocks${warning}`, bytes };
  }

  async #append(lengthBytes: number): Promise<number> {
    this.signal.throwIfAborted();
    const start = this.#blocks.length % (this.#noise.length / 2);
    const bytes = this.#noise.subarray(start, start + lengthBytes);
    if (!(await this.tape.append([bytes]))) return 0;
    this.#blocks.push({ position: itemAt(this.tape.pending, this.tape.pending.length - 1), bytes });
    return lengthBytes;
  }

  async #flush(): Promise<Finding> {
    const { drive } = this.station;
    await this.tape.commit();
    const [counted, told] = [drive.position, await drive.tell()];
    if (told === undefined) return { detail: 'the drive cannot tell its position' };
    if (told !== counted) throw new Failure(`The drive is at record ${told}, after ${counted} were written.`);
    return { detail: `the drive is at record ${told}, as expected` };
  }

  /** As after a crash, with nothing but the tape to go by. */
  async #findEnd(): Promise<Finding> {
    await this.#reopen();
    if (this.tape.sight.stamp !== this.#stamp) throw new Failure('The label that was written is not read back.');
    const { positions, next } = await this.tape.survey();
    if (next === undefined) throw new Failure('The data does not end with the last record that was written.');
    if (positions.join() !== this.#blocks.map(({ position }) => position).join()) {
      throw new Failure(`The tape lists ${positions.length} blocks, which are not the ${this.#blocks.length} written.`);
    }
    return { detail: `record ${next}` };
  }

  async #locate(): Promise<Finding> {
    const last = this.#blocks.length - 1;
    const order = [last, 0, Math.floor(last / 2), Math.min(1, last)];
    for (const index of order) await this.#compare(index);
    return { detail: `${order.length} blocks, back and forth` };
  }

  async #appendAfterReading(): Promise<Finding> {
    const bytes = await this.#append(itemAt(ODD_LENGTHS, 0));
    if (bytes > 0) await this.tape.commit();
    return { detail: 'one more block, after the last' };
  }

  async #readAll(): Promise<Finding> {
    let bytes = 0;
    for (const index of this.#blocks.keys()) bytes += await this.#compare(index);
    return { detail: `all ${this.#blocks.length} blocks are as written`, bytes };
  }

  async #compare(index: number): Promise<number> {
    this.signal.throwIfAborted();
    const { position, bytes } = itemAt(this.#blocks, index);
    if (!bytes.equals(await this.tape.read(position))) throw new Failure(`The block at ${position} is not as written.`);
    return bytes.length;
  }

  async #erase(): Promise<Finding> {
    await this.#reopen();
    if (this.tape.sight.kind !== 'blank') {
      if (this.tape.sight.stamp !== this.#stamp) {
        throw new Failure('The cartridge in the drive does not have the label of this test, and was left alone.');
      }
      await this.tape.erase({ label: this.label, store: '', pool: '' });
      await this.#reopen();
    }
    if (this.tape.sight.kind !== 'blank') throw new Failure('The cartridge is not blank after it was erased.');
    return { detail: 'any store can use the cartridge' };
  }

  async #alerts(): Promise<Finding> {
    const alerts = await this.station.drive.alerts();
    if (alerts.length === 0) return { detail: 'none' };
    throw new Failure(alerts.map(({ about, text, flag }) => `The ${about} ${text} (TapeAlert ${flag})`).join(' '));
  }

  /** It goes on after an interrupt, so that the cartridge is erased. */
  async #reopen(): Promise<void> {
    const { station } = this;
    await station.drive.acquire();
    const state = await station.drive.settledState(new AbortController().signal);
    if (state === 'empty') throw new Failure('The cartridge has left the drive.');
    this.tape = await station.open(state);
  }
}
