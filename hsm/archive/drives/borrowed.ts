// Lets a second store in this process read a library that the first one has open.
import type { Clock } from '../../../base/clock.js';
import { LibraryError, type Library } from '../../../devices/library.js';
import type { Device } from './device.js';
import { Scheduler } from './scheduler.js';

export interface Loan {
  /** Only the cartridges of this pool are shown. */
  readonly pool?: string | undefined;
  /** Whether the owner has written the library, so that a cartridge which it has never read holds nothing of the store. */
  readonly written?: boolean;
  readonly clock: Clock;
  readonly signal?: AbortSignal | undefined;
}

/** Reads wait their turn with the owner's, every write and restore is refused, and closing it leaves the owner's open. */
export function borrow({ library, scheduler }: Device, { pool, written, clock, signal }: Loan): Device {
  const refuse = (): Promise<never> =>
    Promise.reject(new LibraryError('refused', `${library.location} is open for reading only.`));
  const lent: Library = {
    location: library.location,
    disk: library.disk,
    traits: library.traits,
    get counters() {
      return library.counters;
    },
    cartridges: () =>
      library
        .cartridges()
        .filter((some) => (pool ?? some.pool) === some.pool && !(written && some.unread && some.usedBytes === 0)),
    drives: () => library.drives(),
    freeBytes: () => library.freeBytes(),
    refresh: () => library.refresh(),
    positions: (_, label) => scheduler.positions(label, signal),
    read: (_, label, position, maxBytes) =>
      scheduler.read(label, position, (block, alone) => (alone ? block : Buffer.from(block)), {
        maxBytes,
        signal,
        restore: false,
      }),
    epoch: () => library.epoch(),
    lastWord: () => library.lastWord(),
    estimateSeconds: (transfers) => library.estimateSeconds(transfers),
    append: refuse,
    flush: refuse,
    erase: refuse,
    claim: refuse,
    say: refuse,
    close: () => Promise.resolve(),
  };
  // The order of reads is the owner's to choose, so this scheduler passes them on as they come.
  const traits = { ...library.traits, seekCost: 'none', readsByRequest: false, remote: true } as const;
  const passing = new Scheduler({ ...lent, traits }, { longestWaitSeconds: Infinity, clock });
  return { library: lent, scheduler: passing };
}
