import { expect, onTestFinished } from 'vitest';
import { type Clock, systemClock } from '../../base/clock.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { openScsiLibrary, type ScsiLibrary } from '../../devices/scsi/library/library.js';
import { CONTRACT_CARTRIDGE_BYTES, describeLibraryContract } from '../support/library-contract.js';
import { Operator } from '../support/scsi/operator.js';
import { type RoomOptions, TapeRoom } from '../support/scsi/tape-room.js';

/** A drive is polled at once, and is left idle no sooner than usual. */
const clock: Clock = { ...systemClock, after: (ms, action) => systemClock.after(ms <= 2000 ? 0 : ms, action) };

/** The contract names two drives. */
function onOneDrive(library: ScsiLibrary): void {
  for (const name of ['positions', 'read', 'append', 'erase'] as const) {
    const call = library[name].bind(library) as (...given: unknown[]) => unknown;
    Object.assign(library, { [name]: (_: number, ...rest: unknown[]) => call(0, ...rest) });
  }
}

const ROOMS: Record<string, RoomOptions> = {
  'a changer': {},
  'a drive alone': { alone: true },
  "a changer with tgt's shortcomings": { like: 'tgt' },
  "a drive alone with tgt's shortcomings": { like: 'tgt', alone: true },
  'a changer like mhvtl': { like: 'mhvtl' },
};

for (const [name, options] of Object.entries(ROOMS)) {
  describeLibraryContract(name, async () => {
    const room = new TapeRoom({ ...options, capacityBytes: CONTRACT_CARTRIDGE_BYTES });
    const [operator, directory] = [new Operator(room), new MemoryDirectory()];
    const opening = { bus: room.bus(), serial: room.serial, pool: 'main', clock, directory };
    let last: ScsiLibrary;
    room.watch((_, command) => command === 'TEST UNIT READY' && operator.serve(last.errands()));
    onTestFinished(() => expect(room.violations).toEqual([]));
    return async () => {
      last = await openScsiLibrary({ ...opening, settings: { cartridge_size: CONTRACT_CARTRIDGE_BYTES } });
      if (options.alone) onOneDrive(last);
      return last;
    };
  });
}
