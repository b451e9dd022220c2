// Measures how far the archive is behind.
import { oldestUnarchivedUs } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';

/** The time of the oldest change, to data or metadata, that the archive lacks. Undefined if it lacks none. */
export function unarchivedSinceUs({ hsm, tables, options }: FileSystem): number | undefined {
  const { journal, archive } = hsm;
  if (options.replica) return undefined;
  const dataUs = oldestUnarchivedUs(tables.catalog);
  if (journal.lastRecordUs <= archive.throughUs) return dataUs;
  const changeUs = tables.catalog.value('SELECT min(time) FROM changes WHERE time > ?', archive.throughUs);
  return Math.min(dataUs ?? Infinity, changeUs ?? journal.lastRecordUs);
}
