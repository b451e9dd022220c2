// Reads the records and blocks of a labelled tape, and trusts none that does not name its own place.
import { LibraryError } from '../../library.js';
import { isTrouble } from '../commands/trouble.js';
import type { Met, TapeDrive } from '../drive/drive.js';
import { HEADER_BYTES, headerOf, LEAD_BYTES, payloadOf, pieceOf, RECORD_BYTES, recordCount } from './record.js';
import type { BlockHeader, Header, Kind } from './record.js';

export interface Probe {
  readonly met: Met | 'unreadable';
  /** Set if it is one of this tape's, as far as the start of the record shows. */
  readonly header?: Header | undefined;
}

/** Four times the largest segment. A longer block is damage, and must not take the memory. */
const MOST_BLOCK_BYTES = 2 ** 30;

export class TapeReader {
  readonly #room = Buffer.alloc(RECORD_BYTES);

  constructor(
    readonly drive: TapeDrive,
    private readonly label: string,
    private readonly stamp: string,
  ) {}

  /** Reads the record with that number, or else the next one, without knowing what it is. */
  async probe(number?: number, recordBytes = LEAD_BYTES): Promise<Probe> {
    try {
      if (number !== undefined) await this.drive.seek(number);
      const probe = await this.#next(recordBytes);
      if (number === undefined || !probe.header || probe.header.number === number) return probe;
      this.drive.position = undefined;
      return { met: probe.met };
    } catch (error) {
      if (isTrouble(error, 'end-of-data', 'no-end-mark')) return { met: 'end' };
      if (isTrouble(error, 'medium')) return { met: 'unreadable' };
      throw error;
    }
  }

  /** The block, or its first `maxBytes`. */
  async block(kind: Kind, position: number, maxBytes = Infinity): Promise<{ header: BlockHeader; bytes: Buffer }> {
    const { header, payload } = await this.#lead(position);
    if (header.kind !== kind || header.lengthBytes > MOST_BLOCK_BYTES) throw this.#bad(position, 'is not there');
    const bytes = Buffer.allocUnsafeSlow(Math.min(header.lengthBytes, maxBytes));
    payload.copy(bytes);
    for (let ordinal = 1; ordinal < recordCount(bytes.length); ordinal++) {
      const { offset, recordBytes } = pieceOf(header.lengthBytes, ordinal);
      const piece = this.#payload(await this.#next(recordBytes), position, position + ordinal);
      if (!piece) throw this.#bad(position, 'is damaged or cut short');
      piece.copy(bytes, offset);
    }
    return { header, bytes };
  }

  async #lead(position: number): Promise<{ header: Header; payload: Buffer }> {
    for (let counted = this.drive.position !== undefined; ; counted = false) {
      await this.drive.seek(position);
      const probe = await this.#next(LEAD_BYTES);
      const payload = this.#payload(probe, position, position);
      if (probe.header && payload) return { header: probe.header, payload };
      if (probe.header?.number === position) throw this.#bad(position, 'is damaged, or is not there');
      // The head may not be where it was thought to be, so it goes there once more, from the start.
      this.drive.position = undefined;
      if (!counted || probe.met === 'end') throw this.#bad(position, 'is damaged, or is not there');
    }
  }

  async #next(recordBytes: number): Promise<Probe> {
    // Some devices hand over nothing of a record that has another length.
    const record = this.#room.fill(0, 0, HEADER_BYTES).subarray(0, recordBytes);
    const met = await this.drive.read(record);
    const header = met === 'record' || met === 'other-length' ? headerOf(record) : undefined;
    return { met, header: header?.stamp === this.stamp ? header : undefined };
  }

  #payload({ met, header }: Probe, start: number, number: number): Buffer | undefined {
    const isIt = met === 'record' && header?.start === start && header.number === number;
    return isIt ? payloadOf(this.#room, header) : undefined;
  }

  #bad(position: number, finding: string): LibraryError {
    return new LibraryError('bad-block', `The block at ${position} of cartridge ${this.label} ${finding}.`);
  }
}
