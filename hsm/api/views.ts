// The parts that the layers above use directly, each cut down to what they may ask of it.
import type { EventEmitter } from 'node:events';
import type { Archive } from '../archive/archive.js';
import type { Gate } from '../gate/gate.js';
import type { Journal } from '../log/journal.js';

/** The one way in which the store changes. */
export interface JournalApi
  extends
    Pick<Journal, keyof EventEmitter>,
    Pick<Journal, 'commit' | 'commitLocal' | 'assertWritable' | 'readOnly' | 'failed'>,
    Pick<Journal, 'settle' | 'stamp' | 'lastRecordUs' | 'touch' | 'after'>,
    Pick<Journal, 'sync' | 'syncSoon' | 'commitCatalog'> {
  readonly ops: Pick<Journal['ops'], 'define'>;
  readonly time: Pick<Journal['time'], 'eras' | 'ageUs' | 'recentJump'>;
  readonly writer: Pick<Journal['writer'], 'position' | 'pendingBytes' | 'backlog'>;
}

/** Copies slices and metadata to the archive. */
export type ArchiveApi = Pick<
  Archive,
  | 'throughUs'
  | 'recordsThroughUs'
  | 'groups'
  | 'runs'
  | 'sync'
  | 'spread'
  | 'estimateWriting'
  | 'estimateSync'
  | 'estimateReading'
>;

/** Decides whether something may be released, pruned or erased. */
export type GateApi = Pick<
  Gate,
  'behind' | 'fault' | 'confirm' | 'keepReadOnly' | 'endReadOnly' | 'doubted' | 'eraseDue'
> &
  Pick<Gate, 'prove' | 'proveThoroughly' | 'allowPrune' | 'noteHeirs' | 'isHeir' | 'seenTime'> &
  Pick<Gate, 'allowThinning' | 'heirOps' | 'isShipping' | 'purges'>;
