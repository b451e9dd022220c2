// The tables of this layer, as each version of the catalog made them.
import type { Schema } from '../../devices/catalog/catalog.js';
import { HSM_SCHEMA_1, HSM_SCHEMA_2, HSM_SHARED_TABLES, type SharedTables } from '../../hsm/index.js';
import { KEY_SCHEMA, KEY_TABLES } from '../query/keys/kinds.js';

/** The `died` of a row that is still current, and the time of the present. */
export const FOREVER = Number.MAX_SAFE_INTEGER;

const INODE_COLUMNS = `
  mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL, nlink INTEGER NOT NULL,
  size INTEGER NOT NULL, data_bytes INTEGER NOT NULL, rdev INTEGER NOT NULL,
  atime INTEGER NOT NULL, atime_ns INTEGER NOT NULL, mtime INTEGER NOT NULL, mtime_ns INTEGER NOT NULL,
  ctime INTEGER NOT NULL, ctime_ns INTEGER NOT NULL, read_us INTEGER NOT NULL,
  xattrs INTEGER NOT NULL, target TEXT NOT NULL, born INTEGER NOT NULL`;

// A row holds for the times in [born, died). The present has tables of its own, so history cannot slow it.
const FS_SCHEMA_1 = `
  CREATE TABLE inodes (ino INTEGER PRIMARY KEY, ${INODE_COLUMNS});
  CREATE INDEX unlinked_inodes ON inodes (ino) WHERE nlink = 0;
  CREATE TABLE old_inodes (ino INTEGER, ${INODE_COLUMNS}, died INTEGER, PRIMARY KEY (ino, died)) WITHOUT ROWID;
  CREATE INDEX old_inodes_by_time ON old_inodes (died);

  CREATE TABLE entries (
    dir INTEGER, name TEXT, ino INTEGER NOT NULL, type INTEGER NOT NULL, born INTEGER NOT NULL, PRIMARY KEY (dir, name)
  ) WITHOUT ROWID;
  CREATE INDEX entries_by_inode ON entries (ino);
  CREATE TABLE old_entries (
    dir INTEGER, name TEXT, ino INTEGER NOT NULL, type INTEGER NOT NULL, born INTEGER NOT NULL, died INTEGER,
    PRIMARY KEY (dir, name, died)
  ) WITHOUT ROWID;
  CREATE INDEX old_entries_by_time ON old_entries (dir, died);
  CREATE INDEX old_entries_by_inode ON old_entries (ino, died);

  CREATE TABLE xattrs (
    ino INTEGER, name TEXT, died INTEGER, born INTEGER NOT NULL, value BLOB NOT NULL, PRIMARY KEY (ino, died, name)
  ) WITHOUT ROWID;
  CREATE INDEX xattrs_by_name ON xattrs (ino, name, died);

  -- A row of depth 0 is a window's whole map. One of depth n is a change, at most n rows after a whole map.
  CREATE TABLE windows (
    ino INTEGER, win INTEGER, time INTEGER, depth INTEGER NOT NULL, extents BLOB NOT NULL, PRIMARY KEY (ino, win, time)
  ) WITHOUT ROWID;
  -- The windows in whose history a slice appears. Inode 0 stands for open transactions, with their number as win.
  CREATE TABLE refs (slice INTEGER, ino INTEGER, win INTEGER, PRIMARY KEY (slice, ino, win)) WITHOUT ROWID;
  CREATE INDEX held_refs ON refs (win) WHERE ino = 0;

  CREATE TABLE changes (
    time INTEGER, ino INTEGER, kind INTEGER, dir INTEGER, name TEXT, from_dir INTEGER NOT NULL, from_name TEXT NOT NULL,
    version INTEGER NOT NULL, uid INTEGER NOT NULL, PRIMARY KEY (time, ino, kind, dir, name)
  ) WITHOUT ROWID;
  CREATE INDEX versions ON changes (ino, version) WHERE version > 0;

  CREATE TABLE snapshots (name TEXT PRIMARY KEY, time INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE pins (ino INTEGER PRIMARY KEY);

  CREATE TABLE indexes (
    id INTEGER PRIMARY KEY, attribute TEXT NOT NULL UNIQUE, kind TEXT NOT NULL, zone TEXT NOT NULL,
    through INTEGER NOT NULL
  );
  -- The versions of indexed attributes that are not of their type, and so have no keys.
  CREATE TABLE unparsed (idx INTEGER, ino INTEGER, born INTEGER, PRIMARY KEY (idx, ino, born)) WITHOUT ROWID;
  CREATE TABLE queries (name TEXT PRIMARY KEY, path TEXT NOT NULL, expression TEXT NOT NULL) WITHOUT ROWID;
`;

const RESERVED_SCHEMA = `
  -- The ranges that fallocate has set room aside for. They concern this machine, and never go to the archive.
  CREATE TABLE reserved (ino INTEGER, start INTEGER NOT NULL, end INTEGER, PRIMARY KEY (ino, end)) WITHOUT ROWID;
`;

const FS_SCHEMA_2 = `
  ALTER TABLE inodes ADD COLUMN created INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE inodes ADD COLUMN shown_us INTEGER DEFAULT NULL;
`;

/** A column is added last and with a default, which the rows of an older checkpoint then get. */
export const SCHEMA: Schema = [HSM_SCHEMA_1 + FS_SCHEMA_1 + KEY_SCHEMA, HSM_SCHEMA_2 + FS_SCHEMA_2 + RESERVED_SCHEMA];

const FS_TABLES = 'inodes old_inodes entries old_entries xattrs windows refs changes snapshots pins'.split(' ');
const QUERY_TABLES = ['indexes', 'unparsed', 'queries', ...KEY_TABLES];

export const SHARED_TABLES: SharedTables = {
  ...HSM_SHARED_TABLES,
  ...Object.fromEntries([...FS_TABLES, ...QUERY_TABLES].map((table) => [table, 'TRUE'])),
};
