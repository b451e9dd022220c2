import { expect, test } from 'vitest';
import { DRIVERS, HELPER, instant, MAIN, makeStore, mounted } from '../support/mount.js';
import { inMountNamespace } from '../support/namespace.js';
import { python } from '../support/python.js';

/** Whether the access time moves at a first read, a second, one with O_NOATIME, and one after a change. */
const READS = `
  def moves(flags=0):
      before = os.stat('f').st_atime_ns; time.sleep(0.01)
      fd = os.open('f', os.O_RDONLY | flags); os.read(fd, 9); os.close(fd)
      return 'Y' if os.stat('f').st_atime_ns != before else 'N'
  put('f', b'x'); os.utime('f', (1e9, 1e9))
  print(moves(os.O_NOATIME), moves(), moves(), os.chmod('f', 0o600) or moves(), sep='', end='')`;

test.each([
  ['kernel', 'noatime', 'NNNN'],
  ['kernel', 'relatime', 'NYNY'],
  ['kernel', 'strictatime', 'NYYY'],
  ['fuse-native', 'noatime', 'NNNN'],
  ['fuse-native', 'strictatime', 'NYYY'],
])('on %s, %s decides what stat shows, and searches see every read', async (driver, rule, wanted) => {
  const v = await mounted({ driver, mount: ['-o', rule] });
  expect(await python(v, READS)).toBe(wanted);
  const before = await instant();
  const shown = await v.sh('cat f > /dev/null; stat -c %x f');
  await v.remount();
  expect(await v.sh('stat -c %x f')).toBe(shown);
  expect(await v.sh(`varve find . --where "type = file and atime > ${before}"`)).toMatch(/f\n$/);
});

test('a birth time outlives changes, pruning and a rebuild', async () => {
  const v = await mounted();
  const start = Date.now();
  const born = await v.sh('echo x > f; stat -c %.3W f');
  expect(Number(born) * 1000).toBeGreaterThanOrEqual(start - 1);
  expect(Number(born) * 1000).toBeLessThanOrEqual(Date.now());
  await v.sh(
    'touch -d 2001-01-01 f; mv f g; varve txn . -- sh -c "echo y >> g"; varve prune . --before now; varve sync .',
  );
  expect(await v.sh('stat -c %.3W g .at/now/g')).toBe(born + born);
  await v.unmount();
  await v.sh('cd ..; mv store/library .; rm -r store; varve rebuild store --library library');
  await v.mount();
  expect(await v.sh('stat -c %.3W g')).toBe(born);
});

test.each(DRIVERS)('mount -o remount changes the options of a running mount, on %s', async (driver) => {
  const script = `varve() { "${process.execPath}" "${MAIN}" "$@"; }
    options() { findmnt -no VFS-OPTIONS "$MNT"; }
    mount -t fuse.varve -o allow_suid,driver=${driver} "$STORE" "$MNT"; echo x > mnt/f
    exec 3>> mnt/f; mount -o remount,ro "$MNT" 2>&1 || echo y >&3; exec 3>&-
    mount -o remount,ro,noatime "$MNT"; options
    fails touch mnt/g 2>&1; fails varve snapshot create mnt s 2>&1; fails mount -o remount,allow_dev "$MNT" 2>&1
    mount -o remount,rw,nosuid,strictatime "$MNT"; options
    touch mnt/g; varve snapshot create mnt s > /dev/null; cat mnt/f; umount mnt`;
  expect((await inMountNamespace(await makeStore(), script, HELPER)).split('\n')).toEqual([
    expect.stringContaining('a program has a file open for writing'),
    'ro,nodev,noatime',
    expect.stringContaining('Read-only file system'),
    expect.stringContaining('mounted read-only'),
    expect.stringContaining('without dev'),
    'rw,nosuid,nodev',
    ...['x', 'y', ''],
  ]);
});

test('mount(8) shows a running store at a second place, which outlasts the first', async () => {
  const script = `mkdir again; mount -t fuse.varve "$STORE" "$MNT"; fails mount -t fuse.varve -o allow_suid "$STORE" again 2>&1
    mount -t fuse.varve -o ro "$STORE" again
    echo x > mnt/f; fails touch again/g 2>&1; umount mnt; cat again/f; umount again; flock -w 60 store/lock true`;
  expect(await inMountNamespace(await makeStore(), script, HELPER)).toMatch(/without suid.*\n.*Read-only.*\nx\n$/);
});
