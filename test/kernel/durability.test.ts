import { expect, test } from 'vitest';
import { DRIVERS, mounted } from '../support/mount.js';
import { python } from '../support/python.js';

// A later sync would save an earlier write too, so each way gets a crash of its own, at once.
const CRASH = `os.kill(int(get(MNT + '/../store/lock')), signal.SIGKILL)`;
const WRITES = {
  O_SYNC: `os.write(os.open('f', os.O_WRONLY | os.O_CREAT | os.O_SYNC), b'promised')`,
  O_DSYNC: `put('f', b'x'); os.write(os.open('f', os.O_RDWR | os.O_DSYNC), b'promised')`,
  RWF_DSYNC: `os.pwritev(os.open('f', os.O_WRONLY | os.O_CREAT), [b'promised'], 0, os.RWF_DSYNC)`,
  msync: `put('f', bytes(8)); m = mmap.mmap(os.open('f', os.O_RDWR), 8); m[:] = b'promised'; m.flush()`,
};

test.each([
  ['kernel', Object.keys(WRITES)],
  ['fuse-native', ['O_SYNC']],
] as [string, (keyof typeof WRITES)[]][])('a synchronous write holds when it returns, on %s', async (driver, ways) => {
  const v = await mounted({ driver });
  for (const way of ways) {
    await python(v, `${WRITES[way]}; ${CRASH}`);
    await v.kill();
    await v.mount();
    expect(await v.sh('cat f; rm f'), way).toBe('promised');
  }
});

test.each(DRIVERS)('with -o sync every change holds when it returns, on %s', async (driver) => {
  const v = await mounted({ driver, mount: ['-o', 'sync'] });
  for (const change of [`os.write(os.open('f', os.O_WRONLY | os.O_CREAT), b'promised')`, `os.rename('f', 'g')`]) {
    await python(v, `${change}; ${CRASH}`);
    await v.kill();
    await v.mount();
  }
  expect(await v.sh('ls; cat g')).toBe('g\npromised');
});
