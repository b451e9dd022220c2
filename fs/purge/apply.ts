// What the ops that forget part of a file's past do to the catalog. They depend only on their arguments and the catalog.
import type { Bytes } from '../../base/text/names.js';
import type { Hsm } from '../../hsm/index.js';
import { CHANGE_KINDS } from '../ops.js';
import { forgetUnreferenced, removeInode } from '../pruning/forget.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { forgettingShapes } from './ops.js';
import { gapAround, namingsOf, type Naming, type Span } from './past.js';

const CREATED = CHANGE_KINDS.indexOf('created');
const CHANGED = CHANGE_KINDS.indexOf('changed');
const RENAMED = CHANGE_KINDS.indexOf('renamed');
const DELETED = CHANGE_KINDS.indexOf('deleted');

/** Slices that wait to be written again without their purged bytes are kept among the settings. */
export const REMNANT = 'remnant ';

/** The attributes of a directory's past that a purge removes. Its ACLs stay, as they say who may see that past. */
export const STRIPPED = `ino = ? AND born >= ? AND died <= ? AND name NOT GLOB 'system.posix_acl_*'`;

export function defineForgettingOps(hsm: Hsm, tables: Tables): void {
  const { catalog, counters, indexes, windows } = tables;
  hsm.journal.ops.define(forgettingShapes, {
    cut: ({ ino, spans }) => spans.forEach((span) => cut(hsm, tables, ino, span)),
    expunge: ({ ino }) => {
      const lastUs = tables.inodes.latest(ino)?.bornUs ?? 0;
      cut(hsm, tables, ino, [0, FOREVER], [0, FOREVER]);
      catalog.run('DELETE FROM changes WHERE time = ? AND ino = ?', lastUs, ino);
      removeInode(tables, ino);
    },
    unname: ({ ino, names }) => {
      const sql =
        'SELECT dir, name, ino, type, born AS bornUs, died AS diedUs FROM old_entries WHERE ino = ? AND died = ? AND dir = ? ORDER BY name LIMIT 1 OFFSET ?';
      const found = names.flatMap(([diedUs, dir, rank]) => catalog.row<Naming>(sql, ino, diedUs, dir, rank) ?? []);
      for (const naming of found) trimName(tables, naming, [0, FOREVER]);
    },
    strip: ({ ino, fromUs, toUs }) =>
      indexes.pruning(ino, fromUs, toUs, () => catalog.run(`DELETE FROM xattrs WHERE ${STRIPPED}`, ino, fromUs, toUs)),
    fold: ({ ino, ends }) => {
      for (const diedUs of ends) {
        const bornUs = catalog.value('DELETE FROM old_inodes WHERE ino = ? AND died = ? RETURNING born', ino, diedUs);
        catalog.run('UPDATE old_inodes SET died = ? WHERE ino = ? AND died = ?', diedUs, ino, bornUs ?? 0);
      }
    },
    remnant: ({ slices, pending }) => {
      for (const slice of slices) {
        if (!pending) catalog.run('DELETE FROM settings WHERE name = ?', REMNANT + slice);
        else if (hsm.data.get(slice))
          catalog.run(`REPLACE INTO settings (name, value) VALUES (?, '')`, REMNANT + slice);
      }
    },
    reslice: ({ from, to }) => {
      windows.replaceSlice(from, to);
      forgetUnreferenced(hsm, tables, [from]);
    },
    forgot: ({ purge }, { timeUs }) => void (counters[purge ? 'purgedUs' : 'thinnedUs'] = timeUs),
  });
}

/** Forgets the versions in a span, and with them all that only the gap which they leave would show. */
function cut(hsm: Hsm, tables: Tables, ino: number, span: Span, gap = gapAround(tables, ino, span)): void {
  const { catalog, indexes, windows } = tables;
  const [fromUs, toUs] = gap;
  const changed = `DELETE FROM changes WHERE time = ? AND ino = ? AND kind = ${CHANGED} AND version = 0`;
  const versions = 'DELETE FROM old_inodes WHERE ino = ? AND died > ? AND died <= ? RETURNING born';
  for (const bornUs of catalog.column(versions, ino, ...span)) catalog.run(changed, bornUs, ino);
  catalog.run('DELETE FROM changes WHERE ino = ? AND version >= ? AND version < ? AND version > 0', ino, fromUs, toUs);
  indexes.pruning(ino, fromUs, toUs, () =>
    catalog.run('DELETE FROM xattrs WHERE ino = ? AND died > ? AND died <= ? AND born >= ?', ino, fromUs, toUs, fromUs),
  );
  for (const naming of namingsOf(tables, ino, gap)) trimName(tables, naming, gap);
  // The other windows show the same at both ends of what has just joined the gap.
  const touched = 'SELECT DISTINCT win FROM windows WHERE ino = ? AND time >= ? AND time <= ?';
  for (const window of catalog.column(touched, ino, span[0], toUs)) {
    forgetUnreferenced(hsm, tables, windows.cut(ino, window, fromUs, toUs));
  }
}

/** Leaves of a name's time what lies before and after a gap. */
function trimName(tables: Tables, naming: Naming, [fromUs, toUs]: Span): void {
  const { catalog } = tables;
  const { dir, name, ino, type, bornUs, diedUs } = naming;
  const old = 'dir = ? AND name = ? AND died = ?';
  if (diedUs === FOREVER) catalog.run('UPDATE entries SET born = ? WHERE dir = ? AND name = ?', toUs, dir, name);
  else if (diedUs > toUs) catalog.run(`UPDATE old_entries SET born = ? WHERE ${old}`, toUs, dir, name, diedUs);
  else catalog.run(`DELETE FROM old_entries WHERE ${old}`, dir, name, diedUs);
  if (bornUs < fromUs) {
    const sql = 'INSERT INTO old_entries (dir, name, ino, type, born, died) VALUES (?, ?, ?, ?, ?, ?)';
    catalog.run(sql, dir, name, ino, type, bornUs, fromUs);
  } else forgetArrival(tables, naming);
  if (diedUs <= toUs) forgetDeparture(tables, naming);
}

type Note = [kind: number, dir: number, name: Bytes, uid: number];

const NOTE = `INSERT OR IGNORE INTO changes (time, ino, kind, dir, name, from_dir, from_name, version, uid)
  VALUES (?, ?, ?, ?, ?, 0, '', 0, ?)`;

/** The line of a rename that loses its new name becomes that of a deletion. */
function forgetArrival({ catalog }: Tables, { ino, dir, name, bornUs }: Naming): void {
  const sql = `DELETE FROM changes WHERE time = ? AND ino = ? AND kind IN (${CREATED}, ${RENAMED}) AND dir = ? AND name = ?
    RETURNING kind, from_dir, from_name, uid`;
  for (const [kind, ...rest] of catalog.tuples<Note>(sql, bornUs, ino, dir, name)) {
    if (kind === RENAMED) catalog.run(NOTE, bornUs, ino, DELETED, ...rest);
  }
}

/** The line of a rename that loses its old name becomes that of a creation. */
function forgetDeparture({ catalog }: Tables, { ino, dir, name, diedUs }: Naming): void {
  const sql = `DELETE FROM changes WHERE time = ? AND ino = ?
    AND (kind = ${DELETED} AND dir = ? AND name = ? OR kind = ${RENAMED} AND from_dir = ? AND from_name = ?)
    RETURNING kind, dir, name, uid`;
  for (const [kind, ...rest] of catalog.tuples<Note>(sql, diedUs, ino, dir, name, dir, name)) {
    if (kind === RENAMED) catalog.run(NOTE, diedUs, ino, CREATED, ...rest);
  }
}
