// The slices of one file, looked at a few at a time: a file of scattered writes may have millions.
import type { Slice } from '../../hsm/index.js';
import { endOf } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { extentsOf } from '../view.js';
import { current, type Selected } from './selection.js';

const SLICES_PER_BREATH = 512;

/**
 * Those that hold bytes [start, end), in reading order. With `wholly`, one that also holds bytes near that range is left
 * out.
 */
export async function slicesOf(
  fs: FileSystem,
  file: Selected,
  [start, end]: readonly [number, number],
  wholly: boolean,
): Promise<Slice[]> {
  const inode = current(fs, file);
  if (!inode) return [];
  const margin = wholly ? fs.hsm.data.maxSliceBytes : 0;
  const slices = new Map<number, Slice | undefined>();
  let seen = 0;
  for (const extent of extentsOf(file.tree.view, inode, Math.max(0, start - margin), end + margin)) {
    if (extent.start < start || endOf(extent) > end) slices.set(extent.slice, undefined);
    else if (!slices.has(extent.slice)) slices.set(extent.slice, fs.hsm.data.get(extent.slice));
    if (++seen % SLICES_PER_BREATH === 0) await fs.options.clock.breathe();
  }
  return [...slices.values()].filter((slice) => slice !== undefined);
}

/** The first `most` that pass the test. */
export async function those(
  fs: FileSystem,
  slices: readonly Slice[],
  test: (slice: Slice) => unknown,
  most = Infinity,
): Promise<Slice[]> {
  const found: Slice[] = [];
  for (const [index, slice] of slices.entries()) {
    if (index > 0 && index % SLICES_PER_BREATH === 0) await fs.options.clock.breathe();
    if (test(slice) && found.push(slice) === most) break;
  }
  return found;
}
