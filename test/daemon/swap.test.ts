import files from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { basename, join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { finishSwap, swap, swapPlaces } from '../../daemon/store/swap.js';
import { scratch } from '../support/mount.js';

/** Runs `work`, whose process dies in the rename after so many. */
function killedAfter<T>(renames: number, work: () => T): T {
  const { renameSync } = files;
  const spy = vi.spyOn(files, 'renameSync').mockImplementation((from, to) => {
    if (renames-- <= 0) throw new Error('killed');
    renameSync(from, to);
  });
  syncBuiltinESMExports();
  try {
    return work();
  } finally {
    spy.mockRestore();
    syncBuiltinESMExports();
  }
}

function lay(directory: string, text: string, names: string[]) {
  files.mkdirSync(join(directory, 'cache'), { recursive: true });
  for (const name of names) files.writeFileSync(join(directory, name), text);
}

function textsIn(directory: string) {
  const paths = ['catalog.db', 'catalog.db-wal', 'cache/1.seg'].map((name) => join(directory, name));
  return paths.map((path) => (files.existsSync(path) ? files.readFileSync(path, 'utf8') : undefined));
}

test('a swap that is killed at any step is undecided or is completed, and never pairs a catalog with the wrong cache', () => {
  const old = ['old', 'old', 'old'];
  let steps = 0;
  for (let killed = true; killed; steps++) {
    const store = scratch();
    lay(store, 'old', ['catalog.db', 'catalog.db-wal', 'cache/1.seg']);
    lay(swapPlaces(store).incoming, 'new', ['catalog.db', 'cache/1.seg']);
    try {
      expect(basename(killedAfter(steps, () => swap(store, 'T')))).toBe('before-catch-up-T');
      killed = false;
    } catch (error) {
      expect(error).toMatchObject({ message: 'killed' });
    }
    const [catalog] = textsIn(store);
    if (catalog) expect(textsIn(store)).toEqual(catalog === 'old' ? old : ['new', undefined, 'new']);
    finishSwap(store);
    expect(textsIn(store)).toEqual(steps === 0 ? old : ['new', undefined, 'new']);
    if (steps > 0) expect(textsIn(join(store, 'before-catch-up-T'))).toEqual(old);
  }
  expect(steps).toBeGreaterThan(5);
});
