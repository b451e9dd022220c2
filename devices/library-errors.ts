// Failures that every library, and the scheduler in front of it, word alike.
import { LibraryError, type LibraryFault } from './library.js';

/** The library's place holds no library. It is `vacant` if a new one could be made there. */
export class AbsentLibrary extends LibraryError {
  constructor(
    readonly finding: string,
    advice: string,
    readonly vacant = false,
  ) {
    super('unreachable', `${finding} ${advice}`);
  }
}

/** For work that goes on without an absent library, which `varve status` reports. */
export function unlessAbsent(error: unknown): void {
  if (!(error instanceof AbsentLibrary)) throw error;
}

export function isFault(error: unknown, fault: LibraryFault): boolean {
  return error instanceof LibraryError && error.fault === fault;
}

export function offlineError(label: string, place: 'exported' | 'missing'): LibraryError {
  return new LibraryError(
    'offline',
    place === 'exported'
      ? `Cartridge ${label} is exported. Bring it back with \`varve library import ${label}\`.`
      : `Cartridge ${label} is missing from the library, or cannot be recognised.`,
  );
}

export function fencedError(location: string, ownEpoch: number, foundEpoch: number): LibraryError {
  return new LibraryError(
    'fenced',
    `Another writer has taken over ${location}: it holds epoch ${foundEpoch}, and this one has epoch ${ownEpoch}.`,
  );
}

export function overtakenError(location: string): LibraryError {
  return new LibraryError('fenced', `${location} was changed by something other than this store.`);
}

export function closedError(location: string): LibraryError {
  return new LibraryError('unreachable', `The library at ${location} is closed.`);
}
