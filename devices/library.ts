// What the archive needs from a tape robot or an object store.
import { Failure } from './errors.js';
import type { Word } from './word.js';

/** An append-only sequence of blocks. A block's position is a whole number that grows along the cartridge. */
export interface Cartridge {
  readonly label: string;
  readonly pool: string;
  readonly capacityBytes: number;
  /** Zero only for a blank cartridge. Includes the device's own framing. */
  readonly usedBytes: number;
  /** Changes when the cartridge is erased. Undefined if it has not been seen. */
  readonly stamp: string | undefined;
  /** Every block that it holds now lies before this position. It falls if an older copy takes the cartridge's place. */
  readonly end: number;
  readonly place: 'slot' | 'drive' | 'exported' | 'missing';
}

export interface Drive {
  readonly working: boolean;
  readonly loaded: string | undefined;
  /** The position that can be read next without a seek. */
  readonly head: number;
}

/** Counted since the library was opened. */
export interface LibraryCounters {
  loads: number;
  seeks: number;
  backwardSeeks: number;
  blocksRead: number;
  bytesRead: number;
  bytesWritten: number;
  /** Time on the device's own model during which any part of it was working. */
  simulatedSeconds: number;
}

export interface Transfer {
  readonly label: string;
  readonly position: number;
  readonly lengthBytes: number;
}

export type LibraryFault =
  | 'end-of-tape' // The block does not fit; nothing of it counts as written.
  | 'bad-block' // This block cannot be read or written; others may be fine.
  | 'offline' // The cartridge is exported or missing.
  | 'dead-drive' // Another drive may work.
  | 'unreachable' // The device did not answer; trying later may work.
  | 'refused' // Credentials, a missing bucket, erasing write-once media: trying again will not help.
  | 'fenced'; // Another writer has taken over, or has had the last word.

export class LibraryError extends Failure {
  constructor(
    readonly fault: LibraryFault,
    message: string,
  ) {
    super(message);
  }
}

/** A drive does one thing at a time; `hsm/archive/scheduler.ts` sees to that. A drive loads what it is asked for. */
export interface Library {
  /** A directory or an s3:// URL. */
  readonly location: string;
  /** Names the file system or the service that holds it, as `Directory.disk` does. */
  readonly disk: string;
  readonly writeOnce: boolean;
  /**
   * True for an object store: any number of drives may read one cartridge at once, nothing is gained by order, there
   * is always a blank cartridge for each drive, and an erased cartridge's label is never used again.
   */
  readonly randomAccess: boolean;
  readonly counters: Readonly<LibraryCounters>;

  cartridges(): readonly Cartridge[];
  drives(): readonly Drive[];
  /** The room on `disk`, which may be less than the cartridges could take. */
  freeBytes(): number;
  /** Takes the inventory again, to see what others have added or removed. */
  refresh(): Promise<void>;

  /** The positions of a cartridge's whole blocks, ascending. A torn last block is not among them. */
  positions(drive: number, label: string): Promise<number[]>;
  /** One block, or its first `maxBytes`. */
  read(drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer>;
  /**
   * Adds a block after the last whole one and resolves with its position once it is durable. It never overwrites, and
   * keeps none of the buffers.
   */
  append(drive: number, label: string, build: (position: number) => readonly Buffer[]): Promise<number>;
  erase(drive: number, label: string): Promise<void>;

  /** The highest epoch claimed so far, or 0. */
  epoch(): Promise<number>;
  /**
   * Makes this the writer of `epoch`; claiming one's own epoch again is harmless. `writer` tells two claimants of one
   * epoch apart. Once a later epoch is claimed, this one's `claim`, `append` and `erase` fail as fenced.
   * An object store belongs to the first `store` that claims it, and refuses all others.
   */
  claim(epoch: number, writer: string, store?: string): Promise<void>;

  /** Undefined if none was said, or it is lost. */
  lastWord(): Promise<Word | undefined>;
  /**
   * Replaces the last word in one step, unless `mayFollow` refuses the one that is there. Once that is replaced by
   * another's, this one's `append` and `erase` fail as fenced.
   */
  say(word: Word, mayFollow: (last: Word) => boolean): Promise<void>;

  /** What reading these in the given order would take from the drives' present state. Touches no medium. */
  estimateSeconds(transfers: readonly Transfer[]): number;
  /** Fails whatever is in progress or waiting, and lets go of files, sockets and locks. */
  close(): Promise<void>;
}
