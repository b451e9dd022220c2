// Files' maps against their inodes, the slices that they name, and the references that keep those alive.
import { itemAt, lastOf, must } from '../../base/assert.js';
import { Corruption } from '../../base/errors.js';
import { decodeExtents, endOf, lengthOf, type Extent } from '../extents.js';
import type { Inspection } from './inspection.js';

/** Every extent in a window's history. A row that cannot be decoded is reported and passed over. */
function* historyOf(inspection: Inspection, ino: number, window: number): Generator<Extent> {
  const { catalog } = inspection.fs.tables;
  const sql = 'SELECT time, extents FROM windows WHERE ino = ? AND win = ? AND time > ? ORDER BY time LIMIT 256';
  for (let afterUs = -1; ;) {
    const rows = catalog.tuples<[number, Buffer]>(sql, ino, window, afterUs);
    for (const [, extents] of rows) {
      try {
        yield* decodeExtents(extents, window);
      } catch (error) {
        if (!(error instanceof Corruption)) throw error;
        inspection.report(inspection.nameOf(ino), error.message);
      }
    }
    if (rows.length < 256) return;
    afterUs = lastOf(rows)[0];
  }
}

/** Returns how many references the window calls for. */
function checkWindow(inspection: Inspection, ino: number, window: number): number {
  const { hsm, tables } = inspection.fs;
  const report = (fault: string): void => inspection.report(inspection.nameOf(ino), fault);
  if (!tables.inodes.latest(ino)) report('its data is kept although its inode is gone');
  const referred = new Set<number>();
  for (const { slice, skip, length } of historyOf(inspection, ino, window)) {
    if (slice === 0) continue;
    const sliceBytes = hsm.data.get(slice)?.length;
    if (sliceBytes === undefined) report(`its slice ${slice} is not in the catalog`);
    else if (skip + length > sliceBytes) report(`its map reaches past the end of slice ${slice}`);
    if (referred.has(slice)) continue;
    if (tables.catalog.value('SELECT 1 FROM refs WHERE slice = ? AND ino = ? AND win = ?', slice, ino, window)) {
      referred.add(slice);
    } else report(`it holds no reference to its slice ${slice}, which could be freed`);
  }
  return referred.size;
}

function checkSize(inspection: Inspection, ino: number): void {
  const { fs, view } = inspection;
  const inode = must(view.inode(ino), 'an inode that was just listed exists');
  // Pruning takes a deleted file's map before its inode.
  if (inode.nlink === 0 && inode.bornUs <= fs.tables.counters.horizonUs) return;
  const report = (fault: string): void => inspection.report(inspection.nameOf(ino), fault);
  let dataBytes = 0;
  try {
    for (let index = view.nextWindow(ino, 0); index !== undefined; index = view.nextWindow(ino, index + 1)) {
      const map = view.window(ino, index);
      dataBytes += lengthOf(map);
      if (map.some((extent) => endOf(extent) > inode.size)) report('it has data past its end');
      if (map.some((extent, at) => extent.slice === 0 || (at > 0 && extent.start < endOf(itemAt(map, at - 1))))) {
        report('its map is out of order');
      }
    }
  } catch (error) {
    if (!(error instanceof Corruption)) throw error;
    return report(error.message);
  }
  if (dataBytes !== inode.dataBytes) report(`it counts ${inode.dataBytes} bytes of data, but has ${dataBytes}`);
}

export async function checkMaps(inspection: Inspection): Promise<void> {
  const { catalog } = inspection.fs.tables;
  await inspection.each<[number]>({ table: 'inodes', key: ['ino'] }, ([ino]) => checkSize(inspection, ino));
  let needed = 0;
  await inspection.each<[number, number]>({ table: 'windows', key: ['ino', 'win'] }, ([ino, window]) => {
    needed += checkWindow(inspection, ino, window);
  });
  // Each reference costs a search of its window, so they are gone through only when there are too many.
  if (needed === catalog.value('SELECT count(*) FROM refs WHERE ino <> 0')) return;
  await inspection.each<[number, number, number]>({ table: 'refs', key: ['slice', 'ino', 'win'] }, (row) => {
    const [slice, ino, window] = row;
    if (ino === 0) return;
    for (const extent of historyOf(inspection, ino, window)) if (extent.slice === slice) return;
    inspection.report(inspection.nameOf(ino), `it keeps slice ${slice} from being freed, but does not use it`);
  });
}
