// The trailer that ends each page of the catalog: its number, its commit and its checksums. See docs/internals/format.md.
import { crc32, crc32c } from '@node-rs/crc32';

export const PAGE_BYTES = 4096;
/** SQLite leaves this many bytes at the end of each page alone. */
export const TRAILER_BYTES = 28;
export const SUMMED_BYTES = PAGE_BYTES - 16;
/** Fields of SQLite's header, which begins page 1. */
export const HEADER = { reservedBytes: 20, pageCount: 28, userVersion: 60, bytes: 100 } as const;
export const LAST_COMMIT = 2 ** 48 - 1;
/** SQLite takes its locks at 1 GiB, and never writes the page that lies there. */
export const LOCK_PAGE = 2 ** 30 / PAGE_BYTES + 1;

const NUMBER = PAGE_BYTES - TRAILER_BYTES;
const COMMIT = NUMBER + 4;
const CRC = SUMMED_BYTES;
const CRC_C = CRC + 4;
const BALANCE = CRC_C + 4;

/** A buffer for one page. */
export class Page {
  readonly summed: Buffer;

  constructor(readonly bytes: Buffer = Buffer.alloc(PAGE_BYTES)) {
    this.summed = bytes.subarray(0, SUMMED_BYTES);
  }

  get number(): number {
    return this.bytes.readUInt32LE(NUMBER);
  }

  /** The count of commits when the page was last written. Every commit writes page 1. */
  get commit(): number {
    return this.bytes.readUIntLE(COMMIT, 6);
  }

  get intact(): boolean {
    return this.syndrome === 0 && this.balanced;
  }

  /** How the CRC of the bytes differs from the stored one. It depends only on which bits have changed. */
  get syndrome(): number {
    return crc32(this.summed) ^ this.bytes.readInt32LE(CRC);
  }

  /** Whether the second checksum holds, which only a repair needs. */
  get confirmed(): boolean {
    return crc32c(this.summed) === this.bytes.readUInt32LE(CRC_C);
  }

  /**
   * SQLite sums a page for its write-ahead log before the trailer is filled in. That sum is linear, so it still holds
   * if the trailer adds nothing to it, and the last two words of the trailer are chosen to that end.
   */
  get balanced(): boolean {
    const [first, second] = this.#balance();
    return this.bytes.readInt32LE(BALANCE) === first && this.bytes.readInt32LE(BALANCE + 4) === second;
  }

  /** True of a page that no trailer was ever written to. */
  get blank(): boolean {
    return this.bytes.subarray(NUMBER).every((byte) => byte === 0);
  }

  seal(number: number, commit: number): void {
    const { bytes } = this;
    bytes.writeUInt32LE(number, NUMBER);
    bytes.writeUIntLE(commit, COMMIT, 6);
    bytes.writeUInt16LE(0, COMMIT + 6);
    bytes.writeUInt32LE(crc32(this.summed), CRC);
    bytes.writeUInt32LE(crc32c(this.summed), CRC_C);
    const [first, second] = this.#balance();
    bytes.writeInt32LE(first, BALANCE);
    bytes.writeInt32LE(second, BALANCE + 4);
  }

  // SQLite takes words in pairs, and the trailer begins with the second word of a pair.
  #balance(): [number, number] {
    let first = 0;
    let second = this.bytes.readInt32LE(NUMBER);
    for (let at = COMMIT; at < BALANCE; at += 8) {
      first = (first + this.bytes.readInt32LE(at) + second) | 0;
      second = (second + this.bytes.readInt32LE(at + 4) + first) | 0;
    }
    return [-(first + second) | 0, -second | 0];
  }
}
