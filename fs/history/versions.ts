// What a path has held over time.
import { ROOT_INO, S_IFDIR } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import type { Bytes } from '../../base/text/names.js';

/** A path led to this inode for the times in [fromUs, toUs), through the directories in `via`. */
export interface Holding {
  readonly ino: number;
  readonly type: number;
  readonly fromUs: number;
  readonly toUs: number;
  readonly via: readonly number[];
}

/** The holdings that overlap [sinceUs, untilUs]. `limit` bounds those of the last name in each directory. */
export function holdings(
  tables: Tables,
  names: readonly Bytes[],
  sinceUs: number,
  untilUs: number,
  limit = -1,
): Holding[] {
  let found: Holding[] = [{ ino: ROOT_INO, type: S_IFDIR, fromUs: 0, toUs: FOREVER, via: [] }];
  for (const [index, name] of names.entries()) {
    found = found
      .filter(({ type }) => type === S_IFDIR)
      .flatMap(({ ino: dir, fromUs, toUs, via }) =>
        tables.entries
          .tenures(
            dir,
            name,
            Math.max(fromUs, sinceUs),
            Math.min(toUs, untilUs + 1),
            index === names.length - 1 ? limit : -1,
          )
          .map(({ ino, type, bornUs, diedUs }) => ({
            ino,
            type,
            fromUs: Math.max(fromUs, bornUs),
            toUs: Math.min(toUs, diedUs),
            via: [...via, dir],
          })),
      );
  }
  return found;
}

// SQLite seeks by the first lower bound that it meets. The last only lets it use the partial index.
function closings(tables: Tables, ino: number, fromUs: number, toUs: number, limit = -1, order = 'ASC'): number[] {
  const sql = `SELECT DISTINCT version FROM changes WHERE ino = ? AND version >= ? AND version < ? AND version > 0
    AND +time > ? ORDER BY version ${order} LIMIT ?`;
  return tables.catalog.column(sql, ino, fromUs, toUs, tables.counters.horizonUs, limit);
}

/** A file that came to the path whole, or was there before the horizon, is a version without having been closed there. */
function arrival(tables: Tables, { ino, fromUs, toUs }: Holding): number[] {
  const startUs = Math.max(fromUs, tables.counters.horizonUs);
  const inode = tables.inodes.at(ino, startUs);
  if (!inode || (inode.size === 0 && closings(tables, ino, startUs, toUs, 1).length > 0)) return [];
  return [Math.max(fromUs, inode.bornUs)];
}

/** The times of a holding's versions up to `untilUs`. The first may lie before the horizon, and is then read at it. */
export function versionsOf(tables: Tables, holding: Holding, untilUs: number): number[] {
  if (holding.type === S_IFDIR) return [];
  const startUs = Math.max(holding.fromUs, tables.counters.horizonUs);
  const closed = closings(tables, holding.ino, startUs, Math.min(holding.toUs, untilUs + 1));
  return [...new Set([...arrival(tables, holding), ...closed])];
}

/** The last few of `versionsOf`, latest first. */
export function latestVersionsOf(tables: Tables, holding: Holding, untilUs: number, limit: number): number[] {
  if (holding.type === S_IFDIR) return [];
  const startUs = Math.max(holding.fromUs, tables.counters.horizonUs);
  const closed = closings(tables, holding.ino, startUs, Math.min(holding.toUs, untilUs + 1), limit, 'DESC');
  return [...new Set([...closed, ...arrival(tables, holding)])].slice(0, limit);
}

/** As `versionsOf(...).includes(timeUs)`, at a cost that does not depend on their number. */
export function isVersion(tables: Tables, holding: Holding, timeUs: number): boolean {
  if (holding.type === S_IFDIR) return false;
  const closed = timeUs >= tables.counters.horizonUs && closings(tables, holding.ino, timeUs, timeUs + 1, 1).length > 0;
  return closed || arrival(tables, holding).includes(timeUs);
}
