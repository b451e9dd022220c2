// What a host must have done before it changes a tape. A real drive enforces none of this, and would lose data.
import type { FakeCartridge } from './cartridge.js';
import type { Rule } from './device.js';
import type { Reel } from './reel.js';

const LONGEST_RECORD = 512 * 1024;
const HEAD_RECORD = 8 * 1024;
const SHORTEST_FULL_RECORD = 256 * 1024;
/** A block's first and last records are short. So many of another short length in a row are a wrong record size. */
const MOST_EQUAL_SHORT_RECORDS = 32;

export class WriteRules {
  /** The hosts that have read the start of this tape since it was loaded, or the drive was reset. */
  readonly #sawLabel = new Set<string>();
  /** The host that has set or asked for the position, since when it has only written. */
  #knowsPosition: string | undefined;
  #run = { bytes: 0, count: 0 };

  constructor(private readonly violate: (rule: Rule, detail: string) => void) {}

  forget(): void {
    this.#sawLabel.clear();
    this.moved();
  }

  moved(): void {
    this.#knowsPosition = undefined;
    this.#run.count = 0;
  }

  readLabel(host: string): void {
    this.#sawLabel.add(host);
  }

  learnedPosition(host: string): void {
    this.#knowsPosition = host;
  }

  /** For any change, also one to the cartridge's memory. */
  checkOwner(cartridge: FakeCartridge, command: string): void {
    if (cartridge.foreign) this.violate('changed a foreign cartridge', `${command} on ${cartridge.barcode}`);
  }

  checkWrite(host: string, { cartridge, position }: Reel, command: string): void {
    const what = `${command} at ${position} of ${cartridge.barcode}`;
    this.checkOwner(cartridge, command);
    if (!this.#sawLabel.has(host)) this.violate('label not checked', what);
    if (this.#knowsPosition !== host) this.violate('position not checked', what);
    // Writing at the very start is how a cartridge is erased.
    if (position === 0) cartridge.promised = 0;
    if (position < cartridge.promised) this.violate('overwrote flushed data', `${what}, before ${cartridge.promised}`);
  }

  checkRecord(bytes: number): void {
    if (bytes > LONGEST_RECORD) this.violate('record size', `a record of ${bytes} bytes`);
    this.#run = { bytes, count: bytes === this.#run.bytes ? this.#run.count + 1 : 1 };
    if (bytes !== HEAD_RECORD && bytes < SHORTEST_FULL_RECORD && this.#run.count === MOST_EQUAL_SHORT_RECORDS)
      this.violate('record size', `${this.#run.count} records of ${bytes} bytes in a row`);
  }

  wroteFilemark(): void {
    this.#run.count = 0;
  }
}
