// A file system that holds part of a store, as far as its free space goes.
import { codeOf } from '../../base/errors.js';

export interface Vacancy {
  /** What can still be written, if the reserve is used too. */
  readonly freeBytes: number;
  readonly totalBytes: number;
  /** Beyond those of the reserve. Below 0 while some of these are in use. */
  readonly spareInodes: number;
}

export interface Volume {
  /** The same for all directories on one file system. */
  readonly id: string;
  readonly path: string;
  look(): Vacancy;
  /** Brings the reserve as near to this size as there is room for. */
  hold(bytes: number): void;
  /** Takes from the reserve until this much is free, and does not take it back before the result is called. */
  lend(bytes: number): () => void;
  /** Runs `write` again for as long as it fails for space and the reserve has more to give. */
  insist<T>(write: () => T): T;
}

/** The volumes under the parts of one store. Parts on the same file system have the same one. */
export interface Volumes {
  readonly cache: Volume;
  /** Undefined if the catalog's room need not be watched. */
  readonly catalog: Volume | undefined;
  /** Undefined for a library that is not on a disk. */
  ofLibrary(location: string): Volume | undefined;
}

/** Whether the disk, or a quota on it, had no room. */
export function isFullDisk(error: unknown): boolean {
  // libuv has no name for EDQUOT in all versions of Node.
  return /^(ENOSPC|EDQUOT|SQLITE_FULL|Unknown system error -122)$/.test(codeOf(error) ?? '');
}

/** A volume on which nothing can be set aside, so that its reserve is only room that the store leaves alone. */
export function plainVolume(id: string, path: string, freeBytes: () => number): Volume {
  return {
    id,
    path,
    look: () => ({ freeBytes: freeBytes(), totalBytes: Infinity, spareInodes: Infinity }),
    hold: () => undefined,
    lend: () => () => undefined,
    insist: (write) => write(),
  };
}
