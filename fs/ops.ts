import { z } from 'zod';
import type { Hsm } from '../hsm/hsm.js';
import { binary, flag, whole, type OpOf } from '../hsm/log/record.js';
import { byWindow, fromExtentFields, toExtentFields, windowOf, type Extent } from './extents.js';
import { forgetHistory, forgetMaps, forgetRows, forgetUnreferenced } from './pruning/forget.js';
import { AS_READ, inodeFieldsShape, nextVersion, shownReadUs, toFields, type Inode } from './inode.js';
import { KIND_NAMES } from './query/keys/kinds.js';
import type { Reservations } from './space/reservations.js';
import type { Link } from './tables/entries.js';
import type { Tables } from './tables/tables.js';

export const CHANGE_KINDS = ['created', 'changed', 'renamed', 'deleted'] as const;
export type ChangeKind = (typeof CHANGE_KINDS)[number];

const extentShape = z
  .tuple([whole, whole.positive(), whole, whole])
  .refine(([start, length]) => windowOf(start) === windowOf(start + length - 1));

/** The ops that change what a view shows. */
const treeShapes = {
  inode: inodeFieldsShape,
  link: z.tuple([whole, z.string(), whole, whole]),
  unlink: z.tuple([whole, z.string()]),
  map: z.tuple([whole, z.array(extentShape)]),
  xattr: z.tuple([whole, z.string(), binary.nullable()]),
  note: z.tuple([whole, whole.max(CHANGE_KINDS.length - 1), whole, z.string(), whole, z.string(), whole]),
};

const otherShapes = {
  read: z.tuple([z.array(z.tuple([whole, whole]))]),
  peek: z.tuple([z.array(z.tuple([whole, whole]))]),
  pin: z.tuple([z.array(whole), flag]),
  snapshot: z.tuple([z.string(), whole]),
  horizon: z.tuple([whole, whole.optional()]),
  prune: z.tuple([z.array(z.tuple([whole, flag])), z.array(whole)]),
  thin: z.tuple([whole, flag, z.array(whole), z.array(whole), whole, z.array(whole).nullable()]),
  shed: z.tuple([whole, flag, z.array(whole), whole, whole]),
  hold: z.tuple([whole, whole]),
  unhold: z.tuple([whole]),
  index: z.tuple([z.string(), z.enum(KIND_NAMES), z.string()]),
  cover: z.tuple([z.string(), whole]),
  unindex: z.tuple([z.string()]),
  query: z.tuple([z.string(), z.string(), z.string()]),
  unquery: z.tuple([z.string()]),
};

export type TreeOp = OpOf<typeof treeShapes>;
export type FsOp = TreeOp | OpOf<typeof otherShapes>;

export function inodeOp(inode: Inode): TreeOp {
  return ['inode', ...toFields(inode)];
}

export function mapOp(ino: number, changes: readonly Extent[]): TreeOp {
  return ['map', ino, changes.map(toExtentFields)];
}

const NOWHERE: Link = { dir: 0, name: '' };

/** An entry for `varve log`. */
export function noteOp(kind: ChangeKind, ino: number, at = NOWHERE, from = NOWHERE): TreeOp {
  return ['note', ino, CHANGE_KINDS.indexOf(kind), at.dir, at.name, from.dir, from.name, 0];
}

/** Marks the state that a file had at `timeUs` as one of its versions. */
export function versionOp(ino: number, timeUs: number): TreeOp {
  return ['note', ino, CHANGE_KINDS.indexOf('changed'), 0, '', 0, '', timeUs];
}

export function defineFsOps(hsm: Hsm, tables: Tables, reservations: Reservations): void {
  const { catalog, inodes, entries, xattrs, windows, indexes, counters } = tables;
  let unusedIno = counters.nextIno;
  hsm.journal.on('reload', () => (unusedIno = Infinity));

  hsm.journal.ops.define(treeShapes, {
    inode: (fields, { timeUs }) => {
      const [ino] = fields;
      const inode = nextVersion(fields, timeUs, ino >= unusedIno ? undefined : inodes.latest(ino));
      const wasNamed = ino < unusedIno && (inodes.latest(ino)?.nlink ?? 0) > 0;
      if (tables.counters.namedInodes > 0) tables.counters.namedInodes += Number(inode.nlink > 0) - Number(wasNamed);
      inodes.put(inode, ino >= unusedIno);
      if (inode.nlink === 0) reservations.noteUnlinked(ino);
      unusedIno = Math.max(unusedIno, ino + 1);
      counters.nextIno = Math.max(counters.nextIno, ino + 1);
      if (counters.createdUs === 0) counters.createdUs = counters.horizonUs = timeUs;
    },
    link: ([dir, name, ino, type], { timeUs }) => entries.link(dir, name, ino, type, timeUs),
    unlink: ([dir, name], { timeUs }) => entries.unlink(dir, name, timeUs),
    map: ([ino, changes], { timeUs }) => {
      const extents = changes.map(fromExtentFields);
      for (const [window, some] of byWindow(extents)) windows.change(ino, window, some, timeUs);
      reservations.noteMapped(ino, extents);
    },
    xattr: ([ino, name, value], { timeUs }) => {
      indexes.put(ino, name, value, timeUs);
      xattrs.put(ino, name, value, timeUs);
    },
    note: (fields, { timeUs, uid }) => {
      catalog.run('INSERT OR IGNORE INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)', timeUs, ...fields, uid);
    },
  });

  hsm.journal.ops.define(otherShapes, {
    read: ([reads]) => {
      for (const [ino, readUs] of reads) {
        const inode = inodes.latest(ino);
        if (inode) inodes.put({ ...inode, readUs, shownUs: AS_READ }, false);
      }
    },
    peek: ([reads]) => {
      for (const [ino, readUs] of reads) {
        const inode = inodes.latest(ino);
        if (inode) inodes.put({ ...inode, readUs, shownUs: shownReadUs(inode) }, false);
      }
    },
    pin: ([inos, pinned]) => {
      const sql = pinned ? 'INSERT OR IGNORE INTO pins VALUES (?)' : 'DELETE FROM pins WHERE ino = ?';
      for (const ino of inos) catalog.run(sql, ino);
    },
    snapshot: ([name, timeUs]) => {
      if (timeUs === 0) catalog.run('DELETE FROM snapshots WHERE name = ?', name);
      else catalog.run('INSERT INTO snapshots VALUES (?, ?)', name, timeUs);
    },
    horizon: ([timeUs, notesUs = timeUs]) => {
      counters.horizonUs = timeUs;
      catalog.run('DELETE FROM changes WHERE time <= ?', notesUs);
    },
    prune: ([targets, kept]) => {
      for (const [ino, open] of targets) forgetHistory(hsm, tables, { ino, kept, open: open === 1 });
    },
    thin: ([ino, open, kept, some, throughUs, later]) => {
      forgetMaps(hsm, tables, { ino, kept, open: open === 1 }, some, throughUs, later ?? undefined);
    },
    shed: ([ino, open, kept, afterUs, throughUs]) => {
      const dirs = forgetRows(tables, { ino, kept, open: open === 1 }, afterUs, throughUs);
      for (const dir of dirs) forgetHistory(hsm, tables, { ino: dir, kept, open: false });
    },
    hold: ([transaction, slice]) => catalog.run('INSERT OR IGNORE INTO refs VALUES (?, 0, ?)', slice, transaction),
    unhold: ([transaction]) => {
      const sql = 'DELETE FROM refs INDEXED BY held_refs WHERE ino = 0 AND win = ? RETURNING slice';
      forgetUnreferenced(hsm, tables, catalog.column(sql, transaction));
    },
    index: ([attribute, kind, zone]) => indexes.declare(attribute, kind, zone),
    cover: ([attribute, through]) => indexes.cover(attribute, through),
    unindex: ([attribute]) => indexes.drop(attribute),
    query: (fields) => catalog.run('REPLACE INTO queries VALUES (?, ?, ?)', ...fields),
    unquery: ([name]) => catalog.run('DELETE FROM queries WHERE name = ?', name),
  });
}
