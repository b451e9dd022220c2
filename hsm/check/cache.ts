// Slices against their bytes in the cache, and the cache's space accounts.
import { must } from '../../base/assert.js';
import { messageOf } from '../../base/errors.js';
import type { Archiving } from '../archiving.js';
import type { Basis } from '../basis.js';
import { footprint } from '../cache/files.js';
import { HEAD_BASE } from '../cache/head-map.js';
import { runningSums, wholeSum } from '../checksum.js';
import { logFileName } from '../log/frame.js';
import type { DiskLocation, Slice } from '../slice-map.js';
import type { Inspector } from './inspector.js';

// It goes past `Disk`, which would record what it finds.
function diskFault({ files }: Basis, { crc }: Slice, disk: DiskLocation): string | undefined {
  try {
    const bytes = Buffer.allocUnsafe(disk.length);
    if (files.handle(disk.file).readNow(bytes, disk.offset) < bytes.length) return 'the segment is truncated';
    const sums = runningSums(bytes);
    return sums.equals(disk.sums) && wholeSum(sums) === crc ? undefined : 'checksum mismatch';
  } catch (error) {
    return messageOf(error);
  }
}

function* faultsOf(hsm: Archiving, slice: Slice): Generator<string> {
  const { id, disk, segment } = slice;
  const backedUp = hsm.disk.isBackedUp(slice);
  if (id >= hsm.slices.nextId) yield `the id of slice ${id} would be given out again`;
  if (!hsm.options.catalog.value('SELECT 1 FROM refs WHERE slice = ?', id))
    yield `slice ${id} is leaked: nothing uses it`;
  if (segment !== undefined && !hsm.map.segment(segment)) yield `archive segment ${segment} is not in the catalog`;
  const head = hsm.slices.headOf(id);
  const headFault = head?.disk && diskFault(hsm, head, head.disk);
  if (headFault) yield `its head in cache segment ${logFileName(head.disk.file)} is bad (${headFault})`;
  if (!disk) {
    if (!backedUp) yield 'some of its data is lost: it is not in the cache, and has no good copy in the archive';
    return;
  }
  if (disk.unarchived !== Number(segment === undefined)) yield `the cache is wrong on whether slice ${id} is archived`;
  const fault = diskFault(hsm, slice, disk);
  if (!fault) return;
  const outlook = backedUp ? 'the archive has a good copy' : 'there is no other copy';
  yield `its data in cache segment ${logFileName(disk.file)} is bad (${fault}); ${outlook}`;
}

export async function checkSlices(
  hsm: Archiving,
  inspector: Inspector,
): Promise<{ slices: number; bytesChecked: number }> {
  const counts = { slices: 0, bytesChecked: 0 };
  await inspector.each<[number]>({ table: 'slices', key: ['id'], pageRows: 64 }, ([id]) => {
    // The newest slices of a running store are still in memory.
    if (!hsm.journal.failed) hsm.journal.flush();
    const slice = must(hsm.slices.get(id), 'a slice that was just listed exists');
    counts.slices++;
    counts.bytesChecked += (slice.disk?.length ?? 0) + (hsm.slices.headOf(id)?.disk?.length ?? 0);
    for (const fault of faultsOf(hsm, slice)) inspector.report(inspector.usersOf([id]), fault);
  });
  return counts;
}

export async function checkCacheAccounts(hsm: Archiving, inspector: Inspector): Promise<void> {
  const { catalog, clock } = hsm.options;
  const strays = `SELECT slice, file FROM cached c
    WHERE NOT EXISTS (SELECT 1 FROM slices WHERE id = slice AND length = c.length)
    AND NOT EXISTS (SELECT 1 FROM slices WHERE id = slice - ${HEAD_BASE} AND length >= c.length) LIMIT 100`;
  for (const [slice, file] of catalog.tuples<[number, number]>(strays)) {
    inspector.report(`Cache segment ${logFileName(file)}`, `it is said to hold slice ${slice}, which does not exist`);
  }
  const ids = new Set([...hsm.files.all().map(({ id }) => id), ...catalog.column('SELECT DISTINCT file FROM cached')]);
  for (const id of ids) {
    const report = (fault: string): void => inspector.report(`Cache segment ${logFileName(id)}`, fault);
    const sql = 'SELECT offset, length, unarchived FROM cached WHERE file = ? ORDER BY offset';
    let [live, unarchived, end] = [0, 0, 0];
    for (const [offset, length, waits] of catalog.tuples<[number, number, number]>(sql, id)) {
      if (offset < end) report('two of its slices overlap');
      [live, unarchived, end] = [live + footprint(length), unarchived + waits * length, offset + length];
    }
    const account = hsm.files.find(id) ?? { live: 0, unarchived: 0 };
    if (account.live !== live) report(`its account shows ${account.live} live bytes, but it holds ${live}`);
    if (account.unarchived !== unarchived) {
      report(`its account shows ${account.unarchived} unarchived bytes, but it holds ${unarchived}`);
    }
    await clock.breathe();
  }
}
