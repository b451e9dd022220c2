// The index that each flush adds: the positions of all blocks on the cartridge so far.

/** The list of a cartridge is kept in memory while it is written. At the usual segment size, this is 128 TiB. */
export const MOST_BLOCKS = 2 ** 23;

export interface Index {
  readonly positions: number[];
  /** The tape that is taken before the index. */
  readonly spentBytes: number;
}

/** Numbers of 7 bits a byte: the bytes spent, and then pairs of a distance and how often it repeats. */
export function encodeIndex({ positions, spentBytes }: Index): Buffer {
  const bytes: number[] = [];
  const put = (value: number): void => {
    let rest = value;
    for (; rest >= 128; rest = Math.floor(rest / 128)) bytes.push(128 + (rest % 128));
    bytes.push(rest);
  };
  put(spentBytes);
  let [last, distance, repeats] = [0, 0, 0];
  const endRun = (): void => {
    if (repeats > 0) [distance, repeats].forEach(put);
  };
  for (const position of positions) {
    if (position - last !== distance) {
      endRun();
      [distance, repeats] = [position - last, 0];
    }
    repeats++;
    last = position;
  }
  endRun();
  return Buffer.from(bytes);
}

/** Undefined unless it is an index that could lie at `position`. */
export function decodeIndex(bytes: Buffer, position: number): Index | undefined {
  let at = 0;
  const take = (): number => {
    let value = 0;
    for (let scale = 1; at < bytes.length && scale < 2 ** 53; scale *= 128) {
      const byte = bytes.readUInt8(at++);
      value += (byte % 128) * scale;
      if (byte < 128) return value;
    }
    return NaN;
  };
  const spentBytes = take();
  const positions: number[] = [];
  for (let last = 0; at < bytes.length;) {
    const [distance, repeats] = [take(), take()];
    const fits = distance > 0 && last + distance * repeats < position && positions.length + repeats <= MOST_BLOCKS;
    if (!fits) return undefined;
    for (let count = 0; count < repeats; count++) positions.push((last += distance));
  }
  return Number.isSafeInteger(spentBytes) ? { positions, spentBytes } : undefined;
}
