// What each op of this layer does to the catalog.
import { NewRows } from '../devices/catalog/rows.js';
import type { Hsm } from '../hsm/index.js';
import { byWindow, fromExtentFields } from './extents.js';
import { AS_READ, nextVersion, shownReadUs } from './inode.js';
import { otherShapes, treeShapes } from './ops.js';
import { forgetHistory, forgetMaps, forgetRows, forgetUnreferenced } from './pruning/forget.js';
import { defineForgettingOps } from './purge/apply.js';
import type { Reservations } from './space/reservations.js';
import type { Tables } from './tables/tables.js';

const NOTE_COLUMNS = 'time, ino, kind, dir, name, from_dir, from_name, version, uid';

export function defineFsOps(hsm: Hsm, tables: Tables, reservations: Reservations): void {
  const { catalog, inodes, entries, xattrs, windows, indexes, counters } = tables;
  const notes = new NewRows(catalog, 'changes', NOTE_COLUMNS, 'IGNORE');
  let unusedIno = counters.nextIno;
  hsm.journal.on('reload', () => (unusedIno = Infinity));

  defineForgettingOps(hsm, tables);
  hsm.journal.ops.define(treeShapes, {
    inode: ({ ino, fields }, { timeUs }) => {
      const before = ino >= unusedIno ? undefined : inodes.latest(ino);
      const inode = nextVersion(fields, timeUs, before);
      const wasNamed = (before?.nlink ?? 0) > 0;
      if (counters.namedInodes > 0) counters.namedInodes += Number(inode.nlink > 0) - Number(wasNamed);
      inodes.put(inode, before);
      if (inode.nlink === 0) reservations.noteUnlinked(ino);
      unusedIno = Math.max(unusedIno, ino + 1);
      counters.nextIno = Math.max(counters.nextIno, ino + 1);
      if (counters.createdUs === 0) counters.createdUs = counters.horizonUs = timeUs;
    },
    link: ({ dir, name, ino, type }, { timeUs }) => entries.link(dir, name, ino, type, timeUs),
    unlink: ({ dir, name }, { timeUs }) => entries.unlink(dir, name, timeUs),
    map: ({ ino, changes }, { timeUs }) => {
      const extents = changes.map(fromExtentFields);
      for (const [window, some] of byWindow(extents)) windows.change(ino, window, some, timeUs);
      reservations.noteMapped(ino, extents);
    },
    xattr: ({ ino, name, value }, { timeUs }) => {
      indexes.put(ino, name, value, timeUs);
      xattrs.put(ino, name, value, timeUs);
    },
    note: ({ ino, kind, dir, name, fromDir, fromName, versionUs }, { timeUs, uid }) => {
      notes.add(timeUs, ino, kind, dir, name, fromDir, fromName, versionUs, uid);
    },
  });

  hsm.journal.ops.define(otherShapes, {
    read: ({ reads }) => {
      for (const [ino, readUs] of reads) {
        const inode = inodes.latest(ino);
        if (inode) inodes.put({ ...inode, readUs, shownUs: AS_READ }, inode);
      }
    },
    peek: ({ reads }) => {
      for (const [ino, readUs] of reads) {
        const inode = inodes.latest(ino);
        if (inode) inodes.put({ ...inode, readUs, shownUs: shownReadUs(inode) }, inode);
      }
    },
    pin: ({ inos, pinned }) => {
      const sql = pinned ? 'INSERT OR IGNORE INTO pins (ino) VALUES (?)' : 'DELETE FROM pins WHERE ino = ?';
      for (const ino of inos) catalog.run(sql, ino);
    },
    snapshot: ({ name, timeUs }) => {
      if (timeUs === 0) catalog.run('DELETE FROM snapshots WHERE name = ?', name);
      else catalog.run('INSERT INTO snapshots (name, time) VALUES (?, ?)', name, timeUs);
    },
    horizon: ({ timeUs, notesUs = timeUs }) => {
      counters.horizonUs = timeUs;
      catalog.run('DELETE FROM changes WHERE time <= ?', notesUs);
    },
    prune: ({ targets, kept }) => {
      for (const [ino, open] of targets) forgetHistory(hsm, tables, { ino, kept, open: open === 1 });
    },
    thin: ({ ino, open, kept, some, throughUs, later }) => {
      forgetMaps(hsm, tables, { ino, kept, open: open === 1 }, some, throughUs, later ?? undefined);
    },
    shed: ({ ino, open, kept, afterUs, throughUs }) => {
      const dirs = forgetRows(tables, { ino, kept, open: open === 1 }, afterUs, throughUs);
      for (const dir of dirs) forgetHistory(hsm, tables, { ino: dir, kept, open: false });
    },
    hold: ({ transaction, slice }) =>
      catalog.run('INSERT OR IGNORE INTO refs (slice, ino, win) VALUES (?, 0, ?)', slice, transaction),
    unhold: ({ transaction }) => {
      const sql = 'DELETE FROM refs INDEXED BY held_refs WHERE ino = 0 AND win = ? RETURNING slice';
      forgetUnreferenced(hsm, tables, catalog.column(sql, transaction));
    },
    index: ({ attribute, kind, zone }) => indexes.declare(attribute, kind, zone),
    cover: ({ attribute, through }) => indexes.cover(attribute, through),
    unindex: ({ attribute }) => indexes.drop(attribute),
    query: ({ name, path, expression }) =>
      catalog.run('REPLACE INTO queries (name, path, expression) VALUES (?, ?, ?)', name, path, expression),
    unquery: ({ name }) => catalog.run('DELETE FROM queries WHERE name = ?', name),
  });
}
