// Finds the few bits in which a page differs from what its checksums describe, and puts them right.
import { Page, SUMMED_BYTES } from './page.js';

const POLYNOMIAL = 0xedb88320 | 0;
const MOST_WRONG_BITS = 2;

type Flip = readonly [offset: number, mask: number];

/** Each single byte whose change would give this syndrome, found by running the CRC backwards. */
function* wrongBytes(syndrome: number): Generator<Flip[]> {
  let state = syndrome;
  for (let offset = SUMMED_BYTES - 1; offset >= 0; offset--) {
    for (let bit = 0; bit < 8; bit++) state = state < 0 ? ((state ^ POLYNOMIAL) << 1) | 1 : state << 1;
    if (state > 0 && state < 256) yield [[offset, state]];
  }
}

let bitsBySyndrome: Map<number, Flip> | undefined;

function singleBits(): Map<number, Flip> {
  const bits = new Map<number, Flip>();
  let state = 1;
  for (let bit = 8 * SUMMED_BYTES - 1; bit >= 0; bit--) {
    state = state & 1 ? (state >>> 1) ^ POLYNOMIAL : state >>> 1;
    bits.set(state, [bit >> 3, 1 << (bit & 7)]);
  }
  return bits;
}

function* wrongPairsOfBits(syndrome: number): Generator<Flip[]> {
  bitsBySyndrome ??= singleBits();
  for (const [part, first] of bitsBySyndrome) {
    const second = bitsBySyndrome.get(syndrome ^ part);
    if (second) yield [first, second];
  }
}

/** Whether they differ in no more than one byte or two bits. */
export function nearlyEqual(a: Buffer, b: Buffer): boolean {
  const masks = [...a].map((byte, offset) => byte ^ b.readUInt8(offset)).filter((mask) => mask !== 0);
  const bits = masks.reduce((sum, mask) => sum + mask.toString(2).replaceAll('0', '').length, 0);
  return masks.length <= 1 || bits <= MOST_WRONG_BITS;
}

/**
 * The page as it was written, if no more than one byte or two bits of it have changed. One checksum says where, and
 * the other must then agree.
 */
export function corrected(damaged: Page): Page | undefined {
  const page = new Page(Buffer.from(damaged.bytes));
  page.seal(damaged.number, damaged.commit);
  if (nearlyEqual(page.bytes, damaged.bytes)) return page;

  for (const search of [wrongBytes, wrongPairsOfBits]) {
    for (const flips of search(damaged.syndrome)) {
      damaged.bytes.copy(page.bytes);
      for (const [offset, mask] of flips) page.bytes.writeUInt8(page.bytes.readUInt8(offset) ^ mask, offset);
      if (page.intact && page.confirmed) return page;
    }
  }
  return undefined;
}
