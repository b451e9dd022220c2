import type { FileSystem } from '../file-system.js';

/** Whether moving the horizon to `beforeUs` would forget anything. If not, an idle store need write nothing. */
export function hasExpired({ tables, timeline }: FileSystem, beforeUs: number): boolean {
  if (beforeUs <= timeline.horizonUs) return false;
  const sql = 'SELECT 1 FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND died <= ?';
  return tables.catalog.value(sql, timeline.horizonUs, beforeUs) !== undefined;
}
