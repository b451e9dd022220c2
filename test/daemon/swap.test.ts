import * as files from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { finishSwap, swap, swapPlaces } from '../../daemon/store/swap.js';
import { scratch } from '../support/mount.js';

const power = vi.hoisted(() => ({ renames: Infinity }));
vi.mock('node:fs', async (original) => {
  const real = await original<typeof files>();
  const renameSync: typeof real.renameSync = (from, to) => {
    if (power.renames-- <= 0) throw new Error('killed');
    real.renameSync(from, to);
  };
  return { ...real, renameSync };
});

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
    power.renames = steps;
    try {
      expect(basename(swap(store, 'T'))).toBe('before-catch-up-T');
      killed = false;
    } catch (error) {
      expect(error).toMatchObject({ message: 'killed' });
    }
    power.renames = Infinity;
    const [catalog] = textsIn(store);
    if (catalog) expect(textsIn(store)).toEqual(catalog === 'old' ? old : ['new', undefined, 'new']);
    finishSwap(store);
    expect(textsIn(store)).toEqual(steps === 0 ? old : ['new', undefined, 'new']);
    if (steps > 0) expect(textsIn(join(store, 'before-catch-up-T'))).toEqual(old);
  }
  expect(steps).toBeGreaterThan(5);
});
