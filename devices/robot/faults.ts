// The faults that the robot can be given, and the errors that it reports.
import { codeOf, Errno, messageOf } from '../../base/errors.js';
import { LibraryError, type SimulatedFault } from '../library.js';
import { isFullDisk } from '../volume/volume.js';

/** The injected faults of media. A bad block with no position stands for all of that cartridge's. */
export class MediaFaults {
  #faults: SimulatedFault[] = [];

  inject(fault: SimulatedFault): void {
    this.#faults = fault.kind === 'clear' ? [] : [...this.#faults, fault];
  }

  isLost(label: string): boolean {
    return this.#faults.some((fault) => fault.kind === 'lost-cartridge' && fault.label === label);
  }

  isBad(label: string, position: number): boolean {
    return this.#faults.some(
      (fault) => fault.kind === 'bad-block' && fault.label === label && (fault.position ?? position) === position,
    );
  }

  endsBefore(label: string, usedBytes: number): boolean {
    return this.#faults.some(
      (fault) => fault.kind === 'early-end' && fault.label === label && fault.atBytes < usedBytes,
    );
  }
}

export function deadDriveError(drive: number): LibraryError {
  return new LibraryError('dead-drive', `Drive ${drive} does not work.`);
}

export function badBlockError(label: string, position: number): LibraryError {
  return new LibraryError('bad-block', `Cartridge ${label} has a bad block at position ${position}.`);
}

/** Words a fault of the disk under the cartridge files as one of the library. Other errors stay as they are. */
export function fromDiskError(error: unknown, label: string): unknown {
  if (isFullDisk(error)) return new Errno('ENOSPC', `The disk that holds cartridge ${label} is full.`);
  switch (codeOf(error)) {
    case 'EIO':
      return new LibraryError('bad-block', `The file of cartridge ${label} failed: ${messageOf(error)}`);
    case 'EPERM':
      return new LibraryError('bad-block', `The file of cartridge ${label} may not be written: ${messageOf(error)}`);
    case 'EFBIG':
      return new LibraryError('end-of-tape', `The file of cartridge ${label} cannot grow any further.`);
    case 'EROFS':
      return new LibraryError('refused', `Cartridge ${label} is on a read-only file system.`);
    default:
      return error;
  }
}

/** As `fromDiskError`, for the files that belong to no one cartridge. */
export function fromLibraryDiskError(error: unknown, location: string): unknown {
  const code = codeOf(error);
  if (code === undefined) return error;
  if (isFullDisk(error)) return new Errno('ENOSPC', `The disk that holds ${location} is full.`);
  return new LibraryError(
    code === 'EIO' ? 'unreachable' : 'refused',
    `Cannot write to ${location}: ${messageOf(error)}`,
  );
}
