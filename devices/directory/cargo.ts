// The bytes of a file as the porter handles them: a step at a time, in its own memory or on the tray.
import { totalLength } from '../disk/directory.js';
import { putOnTray, takeFromTray } from './tray.js';

/** The bytes for a new file. They may be gone through more than once. */
export interface Cargo {
  readonly lengthBytes: number;
  /** Each step is valid until the next is asked for. */
  steps(): Iterable<Buffer[]> | AsyncIterable<Buffer[]>;
}

/** Takes the bytes of a file. `fill` reads those from a position on into the whole of a buffer. */
export type Unload = (lengthBytes: number, fill: (into: Buffer, position: number) => Promise<void>) => Promise<void>;

export const STEP_BYTES = 4 * 2 ** 20;
const TRAY_FD = 4;
/** At most one for each slot of the tray. */
const spares: Buffer[] = [];

export function cargoOf(parts: readonly Buffer[]): Cargo {
  function* steps(): Generator<Buffer[]> {
    let [step, bytes]: [Buffer[], number] = [[], 0];
    for (const part of parts) {
      step.push(part);
      if ((bytes += part.length) < STEP_BYTES) continue;
      yield step;
      [step, bytes] = [[], 0];
    }
    if (step.length > 0) yield step;
  }
  return { lengthBytes: totalLength(parts), steps };
}

/** The same memory for each step, with the step's position. */
function* windows(lengthBytes: number): Generator<[Buffer, number]> {
  const window = spares.pop() ?? Buffer.allocUnsafeSlow(STEP_BYTES);
  try {
    for (let at = 0; at < lengthBytes; at += STEP_BYTES) yield [window.subarray(0, lengthBytes - at), at];
  } finally {
    spares.push(window);
  }
}

export function cargoOnTray(slot: number, lengthBytes: number): Cargo {
  async function* steps(): AsyncGenerator<Buffer[]> {
    for (const [window, at] of windows(lengthBytes)) yield [await takeFromTray(TRAY_FD, window, slot + at)];
  }
  return { lengthBytes, steps };
}

export function unloadOntoTray(slot: number): Unload {
  return async (lengthBytes, fill) => {
    for (const [window, at] of windows(lengthBytes)) {
      await fill(window, at);
      await putOnTray(TRAY_FD, [window], slot + at);
    }
  };
}
