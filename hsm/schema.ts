// The tables of this layer, as each version of the catalog made them. A released version never changes.
export const HSM_SCHEMA_1 = `
  CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

  CREATE TABLE slices (
    id INTEGER PRIMARY KEY, length INTEGER NOT NULL, crc INTEGER NOT NULL, born INTEGER NOT NULL,
    segment INTEGER -- NULL until archived
  );
  CREATE INDEX slices_by_segment ON slices (segment);

  -- Archive segments. content and live count bytes of slices; length is what each copy takes.
  CREATE TABLE segments (
    id INTEGER PRIMARY KEY, metadata INTEGER NOT NULL, length INTEGER NOT NULL,
    content INTEGER NOT NULL, live INTEGER NOT NULL, target TEXT NOT NULL, next INTEGER NOT NULL
  );
  CREATE INDEX metadata_segments ON segments (id) WHERE metadata;
  CREATE TABLE copies (
    segment INTEGER, label TEXT, position INTEGER NOT NULL, good INTEGER NOT NULL, PRIMARY KEY (segment, label)
  ) WITHOUT ROWID;
  CREATE INDEX copies_by_cartridge ON copies (label, position);
  CREATE INDEX bad_copies ON copies (label) WHERE NOT good;

  -- The rest describes this machine and never goes to the archive.
  CREATE TABLE identity (store TEXT NOT NULL, writer TEXT NOT NULL, epoch INTEGER NOT NULL, key TEXT NOT NULL);
  CREATE TABLE local_counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE cache_files (
    id INTEGER PRIMARY KEY, size INTEGER NOT NULL, live INTEGER NOT NULL, unarchived INTEGER NOT NULL
  );
  CREATE TABLE cached (
    slice INTEGER PRIMARY KEY, file INTEGER NOT NULL, offset INTEGER NOT NULL, length INTEGER NOT NULL,
    unarchived INTEGER NOT NULL, damaged INTEGER NOT NULL, sums BLOB NOT NULL
  );
  CREATE INDEX cached_by_file ON cached (file);
  CREATE INDEX damaged_slices ON cached (slice) WHERE damaged;
  CREATE TABLE cartridges (label TEXT PRIMARY KEY, state TEXT NOT NULL, since INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE outbox (id INTEGER PRIMARY KEY, through INTEGER NOT NULL, records BLOB NOT NULL);
`;

export const HSM_SCHEMA_2 = `
  -- Cartridges with blocks that no metadata of this store accounts for.
  CREATE TABLE doubts (label TEXT PRIMARY KEY) WITHOUT ROWID;

  -- The last record of each batch of metadata, by which two copies of a store tell where they parted.
  CREATE TABLE shipments (through INTEGER PRIMARY KEY);

  -- From the tick start on, the wall time is the tick less offset.
  CREATE TABLE eras (start INTEGER PRIMARY KEY, offset INTEGER NOT NULL);

  -- These describe this machine. The words that it has said or inherited, and each cartridge as it last left it.
  CREATE TABLE words (token TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE ledger (
    label TEXT PRIMARY KEY, stamp TEXT NOT NULL, end INTEGER NOT NULL, sealed INTEGER NOT NULL
  ) WITHOUT ROWID;
  -- Ticks, each with the time that this store directory had seen pass by then.
  CREATE TABLE sightings (seen INTEGER NOT NULL, time INTEGER PRIMARY KEY);
  -- Unarchived slices that took the place of archived data which has been pruned.
  CREATE TABLE heirs (slice INTEGER PRIMARY KEY);
`;

/** The tables that a checkpoint in the archive holds, each with the condition that its rows meet. */
export type SharedTables = Readonly<Record<string, string>>;

// Metadata segments are found by reading the cartridges, so they need not describe one another.
export const HSM_SHARED_TABLES: SharedTables = {
  counters: 'TRUE',
  settings: 'TRUE',
  slices: 'TRUE',
  doubts: 'TRUE',
  shipments: 'TRUE',
  eras: 'TRUE',
  segments: 'NOT metadata',
  copies: 'segment NOT IN (SELECT id FROM segments WHERE metadata)',
};
