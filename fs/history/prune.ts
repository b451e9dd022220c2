import { UsageError } from '../../devices/errors.js';
import type { FileSystem } from '../file-system.js';
import type { FsOp } from '../ops.js';
import { EXPIRED } from './forget.js';
import { noteHeirs } from './heirs.js';

const INODES_PER_RECORD = 200;
const ROWS_PER_STEP = 2000;

/** Inodes with history to forget, a few at a time. Every change of names, data or attributes retires an inode row. */
function* candidates({ tables, timeline }: FileSystem): Generator<number[]> {
  const { catalog } = tables;
  for (let afterUs = 0; afterUs < timeline.horizonUs;) {
    const step = 'SELECT died FROM old_inodes WHERE died > ? ORDER BY died LIMIT 1 OFFSET ?';
    const untilUs = Math.min(timeline.horizonUs, catalog.value(step, afterUs, ROWS_PER_STEP) ?? Infinity);
    const sql = `SELECT DISTINCT ino FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND ${EXPIRED}`;
    yield catalog.column(sql, afterUs, untilUs, JSON.stringify(timeline.kept()));
    afterUs = untilUs;
  }
  // Those that were still open when their history went.
  for (let after = 0; ;) {
    tables.inodes.save();
    const inos = catalog.column(
      `SELECT ino FROM inodes i INDEXED BY unlinked_inodes WHERE nlink = 0 AND ino > ? AND born <= ?
       AND (data_bytes > 0 OR NOT EXISTS (SELECT 1 FROM old_inodes WHERE ino = i.ino))
       AND NOT EXISTS (SELECT 1 FROM old_entries WHERE dir = i.ino) ORDER BY ino LIMIT ?`,
      ...[after, timeline.horizonUs, ROWS_PER_STEP],
    );
    if (inos.length === 0) return;
    yield inos;
    after = inos.at(-1)!;
  }
}

/** Forgets the instants before `beforeUs`, but for snapshots and those in use. Returns how many inodes it touched. */
export async function prune(fs: FileSystem, beforeUs: number, signal?: AbortSignal): Promise<number> {
  const { hsm, timeline, tables } = fs;
  const { journal } = hsm;
  journal.assertWritable();
  if (beforeUs > timeline.now()) throw new UsageError('That time is in the future.');
  await noteHeirs(fs, beforeUs, signal);
  await hsm.gate.allowPrune();
  if (beforeUs > tables.counters.horizonUs) journal.commit([['horizon', beforeUs] satisfies FsOp]);

  let touched = 0;
  for (const inos of candidates(fs)) {
    for (let at = 0; at < inos.length; at += INODES_PER_RECORD) {
      const targets = inos
        .slice(at, at + INODES_PER_RECORD)
        .map((ino): [number, 0 | 1] => [ino, fs.openFiles.isOpen(fs.present, ino) ? 1 : 0]);
      journal.commit([['prune', targets, timeline.kept()] satisfies FsOp]);
      await hsm.options.clock.breathe();
      signal?.throwIfAborted();
    }
    touched += inos.length;
    await hsm.options.clock.breathe();
  }
  if (touched > 0) {
    tables.catalog.exec('PRAGMA incremental_vacuum');
    await hsm.evictor.compact(signal);
  }
  return touched;
}
