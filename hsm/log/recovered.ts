// What a reading of the log beyond the catalog has found.
import type { LogPosition } from './writer.js';

/** The bytes of a frame, with the log file's header if it is the first. */
export interface FrameSpan {
  readonly sequence: number;
  readonly file: number;
  readonly start: number;
  readonly end: number;
}

export interface Recovery {
  /** What the catalog on disk covers. */
  readonly from: LogPosition;
  /** Always in a new log file, so that nothing is ever appended after a torn frame. */
  readonly next: LogPosition;
  readonly records: number;
  /** Frames that were replayed and are not known to be on stable storage. */
  readonly unsynced: readonly FrameSpan[];
  /** Log files after the end of the usable log. */
  readonly abandoned: readonly number[];
  /** Log files that are in use, and also hold frames beyond the end of the usable log. */
  readonly stranded: readonly number[];
  /** Synced frames are missing outright, as when the cache has moved on from an old catalog. */
  readonly gap: boolean;
  /** Set when the log breaks off at a frame that had been synced: damage, as opposed to a torn tail. */
  readonly damage: string | undefined;
}
