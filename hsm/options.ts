// What a store is opened with.
import type { Logger } from 'pino';
import type { Clock } from '../base/clock.js';
import type { Catalog } from '../devices/catalog/catalog.js';
import type { Directory } from '../devices/disk/directory.js';
import type { Volumes } from '../devices/volume/volume.js';
import type { Device } from './archive/drives/device.js';
import type { ArchiveKey } from './archive/format/cipher.js';
import type { Coders } from './archive/format/coders.js';
import type { Target } from './archive/target.js';
import type { SourceLibrary } from './pools/source-library.js';

/** Whose reads do not bring released data back. Programs are named as the kernel names them. */
export interface RecallRules {
  readonly refusedUsers: ReadonlySet<number>;
  readonly refusedPrograms: ReadonlySet<string>;
  /** These only look at the start of a file, however much they ask for. */
  readonly headOnlyPrograms: ReadonlySet<string>;
}

/** When batches of metadata are joined, and when they are moved. */
export interface ChainLimits {
  /** One batch replaces a run of this many. */
  readonly runBatches: number;
  /** If this share of the chain must be written again, a checkpoint is written instead. */
  readonly movedShare: number;
}

export interface HsmOptions {
  readonly catalog: Catalog;
  /** The cache directory. */
  readonly directory: Directory;
  /** The libraries that the store writes. Only `Hsm.pools` changes these, `away` and `target`. */
  devices: readonly Device[];
  /** The archives of other stores, from which trees were adopted. */
  readonly sources?: readonly SourceLibrary[] | undefined;
  /** The pools that are off site. A mirror among them is not in `target`. */
  away?: readonly string[] | undefined;
  /** The real disks under all of these, with their reserves. */
  readonly volumes?: Volumes | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  readonly limitBytes: number;
  readonly segmentBytes: number;
  /** How much of each present file's start stays on disk when it is released. */
  readonly keepHeadBytes?: number | undefined;
  readonly recallRules?: RecallRules | undefined;
  /** Where copies go unless a request says otherwise. */
  target: Target;
  readonly compress: boolean;
  readonly key: ArchiveKey | undefined;
  /** Threads for the work on large segments. They read `directory` by its path. Without them, the caller's thread does it. */
  readonly coders?: Coders | undefined;
  readonly followerGraceMs: number;
  /** With these a simulation makes its small catalog behave like a large one. */
  readonly chainLimits?: ChainLimits | undefined;
  /** This store only takes in what a writer put in the archive. */
  readonly replica: boolean;
}
