import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { formatTime } from '../../base/text/times.js';
import { makeFileSystem } from '../support/file-system.js';

test('data written through a small cache comes back from the archive, now and in the past', async () => {
  const { fs, robot, write, read } = await makeFileSystem({ limitBytes: 8 * 2 ** 20 });
  const [first, second] = [randomBytes(20e6), randomBytes(10e6)];
  await write('d/f', first);
  const then = formatTime(fs.timeline.now());
  await write('d/f', second);
  await fs.hsm.archive.sync();
  expect(fs.hsm.space.usedBytes).toBeLessThanOrEqual(8 * 2 ** 20);
  expect((await read(`.at/${then}/d/f`)).equals(first)).toBe(true);
  expect((await read('d/f')).equals(second)).toBe(true);
  expect(robot.counters.bytesRead).toBeGreaterThan(20e6);
});
