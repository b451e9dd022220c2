// The figures of a store that the migrator watches for its events.
import { once } from 'node:events';
import type { FileSystem } from '../file-system.js';
import { unarchivedSinceUs } from './backlog.js';

/** The figures on which a policy's events depend. */
export interface Standing {
  readonly nowUs: number;
  readonly lastRecordUs: number;
  readonly usedBytes: number;
  readonly limitBytes: number;
  readonly unarchivedSinceUs: number | null;
}

export type Seen = Pick<Standing, 'lastRecordUs' | 'usedBytes'>;

/**
 * With `seen`, it waits until the figures differ from those. The catalog is committed after every change, so nothing
 * polls.
 */
export async function standing(fs: FileSystem, seen?: Seen, signal?: AbortSignal): Promise<Standing> {
  const { journal, cache } = fs.hsm;
  while (journal.lastRecordUs === seen?.lastRecordUs && cache.usedBytes === seen.usedBytes) {
    await once(journal, 'committed', signal && { signal });
  }
  return {
    nowUs: journal.settle(),
    lastRecordUs: journal.lastRecordUs,
    usedBytes: cache.usedBytes,
    limitBytes: cache.limitBytes,
    unarchivedSinceUs: unarchivedSinceUs(fs) ?? null,
  };
}
