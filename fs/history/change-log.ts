// Lists the changes that `varve log` shows.
import { itemAt, lastOf } from '../../base/assert.js';
import { typeName } from '../inode.js';
import { CHANGE_KINDS, type ChangeKind } from '../ops.js';
import type { Tables } from '../tables/tables.js';
import { isWithin, joinPath, type Bytes } from '../../base/text/names.js';
import { directoryPath, pathsOf, viewAt } from '../view.js';

export interface Change {
  readonly timeUs: number;
  readonly kind: ChangeKind;
  readonly path: Bytes;
  /** Where a renamed file was before. */
  readonly from: Bytes | undefined;
  readonly type: string;
  readonly uid: number;
}

export type NoteRow = [
  time: number,
  ino: number,
  kind: number,
  dir: number,
  name: Bytes,
  fromDir: number,
  fromName: Bytes,
  version: number,
  uid: number,
];

const PAGE = 500;

/** Undefined unless it concerns `scope`. */
export function describeChange(tables: Tables, row: NoteRow, scope: Bytes): Change | undefined {
  const [recordUs, ino, code, dir, name, fromDir, fromName, version, uid] = row;
  const kind = itemAt(CHANGE_KINDS, code);
  const pathAt = (timeUs: number, parent: number, last: Bytes): Bytes | undefined => {
    const above = directoryPath(viewAt(tables, timeUs), parent);
    return above === undefined ? undefined : joinPath(above, last);
  };
  const path =
    kind === 'changed'
      ? pathsOf(viewAt(tables, recordUs), ino).find((some) => isWithin(some, scope))
      : pathAt(kind === 'deleted' ? recordUs - 1 : recordUs, dir, name);
  const from = kind === 'renamed' ? pathAt(recordUs - 1, fromDir, fromName) : undefined;
  // Renaming a directory moves everything below it.
  const concerns = (some: Bytes | undefined): boolean =>
    some !== undefined && (isWithin(some, scope) || (kind === 'renamed' && isWithin(scope, some)));
  if (path === undefined || !(concerns(path) || concerns(from))) return undefined;
  return { timeUs: version || recordUs, kind, path, from, type: typeName(tables.inodes.latest(ino)?.mode ?? 0), uid };
}

/** The changes at or below a path in (sinceUs, untilUs], oldest first, a page at a time. */
export function* changeLog(tables: Tables, scope: Bytes, sinceUs: number, untilUs: number): Generator<Change[]> {
  // A prune removes the lines before the horizon a few at a time.
  const { horizonUs } = tables.counters;
  let after: readonly (number | string)[] = [Math.max(sinceUs, horizonUs) + 1, 0, 0, 0, ''];
  for (;;) {
    const rows = tables.catalog.tuples<NoteRow>(
      `SELECT * FROM changes WHERE (time, ino, kind, dir, name) > (?, ?, ?, ?, ?) AND time <= ?
       ORDER BY time, ino, kind, dir, name LIMIT ${PAGE}`,
      ...after,
      untilUs,
    );
    if (rows.length === 0) return;
    yield rows.flatMap((row) => describeChange(tables, row, scope) ?? []);
    after = lastOf(rows).slice(0, 5);
  }
}
