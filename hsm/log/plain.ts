// Looks through MessagePack before it is decoded, so that what it claims costs no memory.

const DEEPEST = 16;
const UNDEFINED = 0xd4;

/** By a value's first byte: how many bytes its length takes, and whether that counts bytes, values or pairs. */
const SIZED = new Map<number, readonly [width: number, valuesEach: number]>([
  [0xc4, [1, 0]],
  [0xc5, [2, 0]],
  [0xc6, [4, 0]],
  [0xd9, [1, 0]],
  [0xda, [2, 0]],
  [0xdb, [4, 0]],
  [0xdc, [2, 1]],
  [0xdd, [4, 1]],
  [0xde, [2, 2]],
  [0xdf, [4, 2]],
]);
/** The widths of the numbers, whose first bytes begin at 0xca. */
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];

/**
 * What is wrong with values that lie end to end, if anything. The decoder's extensions make patterns, huge integers
 * and shared references, so the only one allowed is that for `undefined`.
 */
export function faultInPacked(bytes: Buffer, mostValues: number): string | undefined {
  /** For each list around the present one, how many values it still lacks. */
  const outer: number[] = [];
  let [at, values, lacking] = [0, 0, Infinity];
  while (at < bytes.length) {
    const first = bytes[at++] ?? 0;
    let inside = 0;
    if (first >= 0x80 && first < 0x90) inside = 2 * (first & 15);
    else if (first >= 0x90 && first < 0xa0) inside = first & 15;
    else if (first >= 0xa0 && first < 0xc0) at += first & 31;
    else if (first >= 0xca && first < UNDEFINED) at += NUMBER_BYTES[first - 0xca] ?? 0;
    else if (first === UNDEFINED && bytes[at] === 0) at += 2;
    else if (first === 0xc1 || (first >= 0xc4 && first < 0xe0)) {
      const sized = SIZED.get(first);
      if (!sized) return 'it holds a kind of value that Varve does not write';
      const [width, valuesEach] = sized;
      const length = at + width <= bytes.length ? bytes.readUIntBE(at, width) : 0;
      at += width + (valuesEach === 0 ? length : 0);
      inside = length * valuesEach;
    }
    if (at + inside > bytes.length) return 'it ends inside a value';
    if (++values + inside > mostValues) return `it holds more than ${mostValues} values`;
    lacking--;
    if (inside > 0 && outer.push(lacking) > DEEPEST) return 'it is nested too deeply';
    if (inside > 0) lacking = inside;
    while (lacking === 0) lacking = outer.pop() ?? Infinity;
  }
  return outer.length > 0 ? 'it ends inside a value' : undefined;
}
