// A window that is written in many small pieces costs in proportion to the writes, and a read in proportion to its map.
import { expect, test } from 'vitest';
import { ENCODED_BYTES, paint, type Extent } from '../../fs/extents.js';
import { Random } from '../sim/random.js';
import { Store } from '../sim/store.js';

const INO = 99;
const WRITES = 6000;

test('scattered writes are stored in linear room, and every instant is read from few of them', async () => {
  const { windows, catalog } = (await Store.make()).fs.tables;
  const random = new Random(1);
  const maps = new Map<number, readonly Extent[]>();
  let map: Extent[] = [];
  for (let timeUs = 1; timeUs <= WRITES; timeUs++) {
    const change = { start: random.below(2 ** 18), length: 64, slice: random.chance(0.1) ? 0 : timeUs, skip: 0 };
    windows.change(INO, 0, [change], timeUs);
    map = paint(map, [change]);
    if (random.chance(0.01)) maps.set(timeUs, map);
    // What is due must not depend on what the cache remembers.
    if (random.chance(0.01)) windows.reload();
  }
  expect(map.length).toBeGreaterThan(WRITES / 2);
  expect(catalog.value('SELECT total(length(extents)) FROM windows')).toBeLessThan(10 * WRITES * ENCODED_BYTES);
  for (const [timeUs, wanted] of maps) {
    expect(JSON.stringify(windows.at(INO, 0, timeUs))).toBe(JSON.stringify(wanted));
    const depth = catalog.value('SELECT depth FROM windows WHERE ino = ? AND time = ?', INO, timeUs);
    expect(depth).toBeLessThanOrEqual(Math.max(16, wanted.length / 8));
  }
});
