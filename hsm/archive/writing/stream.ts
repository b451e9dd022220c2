// Blocks that are appended one after another and made durable together. Until then they count as no copy.
import { asError } from '../../../base/errors.js';
import { LibraryError } from '../../../devices/library.js';
import type { Descent } from '../../gate/descent.js';
import type { Device } from '../drives/device.js';

/** A cartridge failed or left before its blocks were flushed. Another may take the same data. */
export class BlocksLost extends LibraryError {
  constructor(
    readonly label: string,
    cause: LibraryError,
  ) {
    super(cause.fault, cause.message);
  }
}

export async function flushBlocks(
  descent: Descent,
  device: Device,
  label: string,
  positions: readonly number[],
): Promise<void> {
  await descent.guarded(device, () => device.library.flush(label, positions));
  descent.noteGrowth(device, label);
}

export class Stream {
  #waiting = new Map<string, { device: Device; positions: number[]; bytes: number }>();
  #flushed: Promise<void> = Promise.resolve();

  constructor(private readonly descent: Descent) {}

  /** Whether some medium has taken as much as is worth a flush, or a flush would cost nothing. */
  get isDue(): boolean {
    return (
      this.#waiting.size === 0 ||
      [...this.#waiting.values()].some(({ device, bytes }) => bytes >= device.library.traits.flushBytes)
    );
  }

  add(device: Device, label: string, position: number, bytes: number): void {
    const run = this.#waiting.get(label) ?? { device, positions: [], bytes: 0 };
    run.positions.push(position);
    run.bytes += bytes;
    this.#waiting.set(label, run);
  }

  /** Resolves once all that was added so far is durable. After one failure it always rejects. */
  flush(): Promise<void> {
    const flushes = [...this.#waiting].map(([label, { device, positions }]) =>
      flushBlocks(this.descent, device, label, positions).catch((error: unknown) => {
        const ofCartridge =
          error instanceof LibraryError && ['bad-block', 'end-of-tape', 'offline'].includes(error.fault);
        throw ofCartridge ? new BlocksLost(label, error) : error;
      }),
    );
    this.#waiting = new Map();
    this.#flushed = Promise.allSettled([this.#flushed, ...flushes]).then((results) => {
      for (const result of results) if (result.status === 'rejected') throw asError(result.reason);
    });
    return this.#flushed;
  }
}
