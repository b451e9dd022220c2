// The one interface to every medium: tape robots, object stores, and whatever else can hold cartridges.
import { Failure } from '../base/errors.js';
import type { Word } from './word.js';

/** What a medium is like. The code above asks for a trait, and never for the kind of medium. */
export interface Traits {
  /** With a high cost, one drive at a time serves a cartridge, and reads are put in order. */
  readonly seekCost: 'none' | 'high';
  /** The smallest thing that it can delete. */
  readonly deletion: 'nothing' | 'cartridge' | 'block';
  /** Whether its data is likely to be `cold`, so that any other copy is better. It can turn true when some is found. */
  readonly readsByRequest: boolean;
  /** Whose room its blocks take: the medium's own, that of the file system `disk`, or room that is paid for. */
  readonly space: 'own' | 'disk' | 'paid';
  /** On demand, there is always a blank cartridge for each drive, and an erased one's label is never used again. */
  readonly supply: 'fixed' | 'on-demand';
  /** Whether it is reached over a network: other machines use it too, and its inventory is slow and can lag. */
  readonly remote: boolean;
  /** Whether it can be carried away or copied. A rebuild from it may be a rehearsal, and so claims it only to write. */
  readonly portable: boolean;
  /** How much is worth appending between two flushes. */
  readonly flushBytes: number;
  /** Whether a flush takes seconds, so that none is made that can wait. */
  readonly slowFlush?: boolean;
  /** Whether an inventory is asked of a machine, which an idle store leaves in peace. */
  readonly slowInventory?: boolean;
  /** Whether other stores may well keep their cartridges in it too. */
  readonly shared?: boolean;
  /** Whether a new copy must be read back before anything is given up on its account. */
  readonly readBack?: boolean;
}

/**
 * An append-only sequence of blocks. A block's position is a whole number that grows along the cartridge. Positions
 * can be compared and nothing more: they may count bytes, records or objects.
 */
export interface Cartridge {
  readonly label: string;
  readonly pool: string;
  readonly capacityBytes: number;
  /** Zero only for a cartridge that is blank or `unread`. Includes the device's own framing. */
  readonly usedBytes: number;
  /** Changes when the cartridge is erased. Undefined if it has not been seen. */
  readonly stamp: string | undefined;
  /** Every block that it holds now lies before this position. It falls if an older copy takes the cartridge's place. */
  readonly end: number;
  readonly place: 'slot' | 'drive' | 'exported' | 'missing';
  /** Set until `positions` has shown what it holds. It may be blank, and it may hold anything. */
  readonly unread?: boolean;
  /** What it holds in place of blocks, such as "a tar archive". It is neither written nor erased. */
  readonly foreign?: string;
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

export function zeroCounters(): LibraryCounters {
  return { loads: 0, seeks: 0, backwardSeeks: 0, blocksRead: 0, bytesRead: 0, bytesWritten: 0, simulatedSeconds: 0 };
}

export interface Address {
  readonly label: string;
  readonly position: number;
}

/** Cartridge by cartridge, and along each. */
export function byAddress(a: Address, b: Address): number {
  return a.label === b.label ? a.position - b.position : a.label < b.label ? -1 : 1;
}

export interface Transfer extends Address {
  readonly lengthBytes: number;
  /** The block may be longer by up to this much. */
  readonly slackBytes?: number;
}

export interface NewBlock {
  /** It may be called more than once. The library keeps none of the buffers. */
  readonly build: (position: number) => readonly Buffer[];
  /** A rebuild reads it, so it belongs where it can be read without a request. */
  readonly metadata?: boolean;
}

/** A cold block that somebody waits for. */
export interface Restore extends Address {
  readonly waitedSeconds: number;
  /** How much longer it should take at most. */
  readonly expectedSeconds: number;
  /** False until the medium is known to be at work on it. */
  readonly asked: boolean;
}

/** Why a cartridge is not to be erased yet: that would save nothing, or is not allowed. */
export interface Retention {
  readonly kind: 'prepaid' | 'locked';
  /** By the medium's own clock. Infinity if no end is known. */
  readonly leftMs: number;
  readonly reason: string;
}

/** For estimates of work on a medium whose requests are paid for. A read is one request. */
export interface Tariff {
  readonly requestsPerAppend: number;
  readonly requestsPerRestore: number;
  readonly restoreSeconds: number;
}

export type SimulatedFault =
  | { readonly kind: 'bad-block'; readonly label: string; readonly position?: number }
  | { readonly kind: 'dead-drive'; readonly drive: number }
  | { readonly kind: 'lost-cartridge'; readonly label: string }
  | { readonly kind: 'early-end'; readonly label: string; readonly atBytes: number }
  | { readonly kind: 'clear' };

export interface WantedCartridges {
  readonly count: number;
  readonly pool: string;
  readonly tapeBytes?: number | undefined;
}

/** Who claimed a library last. Release 0.1.0 did not note the store. */
export interface Claimant {
  readonly epoch: number;
  readonly writer: string;
  readonly store?: string | undefined;
}

/** A cartridge that a person is asked to put in a drive. */
export interface Errand {
  readonly label: string;
  /** Any blank cartridge will do, and gets that label. */
  readonly blank: boolean;
  readonly sentence: string;
}

/** What a cartridge holds that is not this store's. */
export interface Stranger {
  readonly holds: string;
  /** Changes with its contents. */
  readonly stamp: string;
}

/** The part of a library that moves cartridges between slots, drives and the world outside. */
export interface Changer {
  /** While it is paused, work on the drives waits. */
  readonly paused: boolean;
  pause(): void;
  resume(): void;
  /** Resolves with the labels of the new blank cartridges. */
  add(wanted: WantedCartridges): Promise<string[]>;
  /** As `add`, for an absent library whose place is vacant: makes a new one there, with labels unlike those taken. */
  furnish?(wanted: WantedCartridges, takenLabels: readonly string[]): Promise<string[]>;
  export(label: string): void;
  import(label: string): void;
  /** Nobody waits for the work on this cartridge any longer, so nobody need fetch it. */
  withdraw?(label: string): void;
  /** For one that a person loads: takes their word that they have these cartridges, and looks what is in the drive. */
  readonly introduce?: ((labels: readonly string[]) => Promise<void>) | undefined;
  /**
   * For a rebuild: what it remembers as blank counts as unread. A person may name all cartridges that they can fetch.
   * Resolves with what they should know.
   */
  reconsider?(atHand: readonly string[] | undefined): Promise<string[]>;
  /** Reads the cartridge, if it must. Undefined if it is blank or bears the label of `store`. */
  stranger?(label: string, store: string, signal: AbortSignal): Promise<Stranger | undefined>;
  /** Makes a stranger's cartridge blank, unless it has changed since. */
  overwrite?(label: string, seen: Stranger, signal: AbortSignal): Promise<void>;
  /** Only a simulated one has it. */
  inject?(fault: SimulatedFault): void;
}

export type LibraryFault =
  | 'end-of-tape' // The block does not fit; nothing of it counts as written.
  | 'bad-block' // This block cannot be read or written; others may be fine.
  | 'offline' // The cartridge is exported or missing.
  | 'cold' // The block can be read only after `request`.
  | 'retained' // The medium does not allow this to be deleted now.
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

/** A drive does one thing at a time; `hsm/archive/drives/scheduler.ts` sees to that. A drive loads what it is asked for. */
export interface Library {
  /** A directory or a URL. */
  readonly location: string;
  /** Names the file system or the service that holds it, as `Directory.disk` does. */
  readonly disk: string;
  readonly traits: Traits;
  /** For a medium of one pool that bears that pool's name, once it has answered. */
  readonly poolName?: string | undefined;
  readonly changer?: Changer;
  readonly tariff?: Tariff;
  readonly counters: Readonly<LibraryCounters>;

  /**
   * For a medium that can be taken away: why it is not there, as far as is known without waiting. Its operations then
   * fail as unreachable, and until it has first been there it shows none of the cartridges that it holds.
   */
  absence?(): (LibraryError & { readonly vacant: boolean; readonly finding: string }) | undefined;
  /** As of its last answer. */
  isReadOnly?(): boolean;
  /** For a medium that needs no cartridges, but must be told from an empty place: makes a library where none is. */
  establish?(): Promise<void>;
  cartridges(): readonly Cartridge[];
  drives(): readonly Drive[];
  /** The room on `disk`, which may be less than the cartridges could take. */
  freeBytes(): number;
  /** Takes the inventory again, to see what others have added or removed. */
  refresh(): Promise<void>;
  /** A value that changes when metadata is added, for less than an inventory costs. */
  glance?(): Promise<string>;
  /** What an admin should know of the medium, although it works. */
  problems?(): string[];
  /** For one that a person loads: what they are asked for now. */
  errands?(): Errand[];

  /** The positions of a cartridge's whole blocks, ascending. A torn last block is not among them. */
  positions(drive: number, label: string): Promise<number[]>;
  /** By position, for a medium that can lose or cut short a block in the middle of a cartridge. It takes no drive. */
  blockSizes?(label: string): Promise<Map<number, number>>;
  /** Present if a read can fail as cold. Resolves once the block can be read for a while, and holds no drive. */
  request?(label: string, position: number, signal?: AbortSignal): Promise<void>;
  /** Looks whether a cartridge has cold blocks, and if so turns `traits.readsByRequest` on. */
  inspect?(label: string): Promise<void>;
  /** What `request` is waiting for. */
  restores?(): Restore[];
  /** One block, or its first `maxBytes`. For up to 4 KiB of a cold block that may be only its head, the first buffer that was built. */
  read(drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer>;
  /**
   * Adds a block after the last one, and resolves with its position as soon as the medium can take the next. It never
   * overwrites. Until it is flushed the block is no copy: it may not be listed, and a crash or a fault may take it.
   */
  append(drive: number, label: string, block: NewBlock): Promise<number>;
  /**
   * Resolves once these appended blocks are durable, and rejects if any may not be. It needs no turn at a drive, as a
   * drive flushes before it gives up a cartridge, and appends may go on meanwhile.
   */
  flush(label: string, positions: readonly number[]): Promise<void>;
  erase(drive: number, label: string): Promise<void>;
  retention?(label: string): Promise<Retention | undefined>;

  /** The highest epoch claimed so far, or 0. */
  epoch(): Promise<number>;
  /** For a medium whose `claim` does not itself refuse other stores. */
  claimant?(): Promise<Claimant>;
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
