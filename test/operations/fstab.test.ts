import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parseFstabOptions } from '../../cli/fstab.js';
import { DRIVERS, MAIN, makeStore, PROJECT, run } from '../support/mount.js';
import { inMountNamespace } from '../support/namespace.js';

const HELPER = join(PROJECT, 'dist/bin/mount-helper.js');

describe('mount(8)', () => {
  it.each(DRIVERS)('mounts an fstab line with driver=%s, and plain umount loses nothing', async (driver) => {
    const made = await makeStore({ init: ['--tapes', '2', '--tape-size', '1GiB', '--cache-size', '1GiB'] });
    const options = `noauto,nofail,_netdev,x-systemd.automount,x-systemd.idle-timeout=5min,noexec,driver=${driver}`;
    writeFileSync(join(made.home, 'fstab'), `${made.store} ${made.mnt} fuse.varve ${options} 0 0\n`);
    const output = await inMountNamespace(
      made,
      `mount --fstab fstab "$MNT"
      findmnt -no SOURCE,FSTYPE,VFS-OPTIONS --raw "$MNT"
      head -c 8M /dev/urandom | tee original > mnt/file
      df -B 1M --output=size,used,avail mnt | tail -1 | xargs
      umount mnt
      flock -w 60 store/lock true
      mount -t fuse.varve -o ro,driver=${driver} store mnt
      cmp original mnt/file
      touch mnt/new 2>&1 || umount mnt`,
      HELPER,
    );
    const [entry, figures, refusal] = output.split('\n');
    expect(entry).toBe(`${made.store} fuse.varve rw,nosuid,nodev,noexec,relatime`);
    const [size, used, free] = figures!.split(' ').map(Number);
    // Nine tenths of the cache, and the payload of the whole segments of 16 MiB that the tapes take beside their reserve.
    const usable = 0.9 * 1024 + 0.98 * 16 * Math.floor((0.9 * 2048) / 16);
    expect([size, used]).toEqual([usable, 8].map((mebibytes) => expect.closeTo(mebibytes, -0.5)));
    expect(size! - used! - free!).toBeLessThan(2);
    expect(refusal).toContain('Read-only file system');
    await made.ok('check', made.store);
    expect(
      made
        .log()
        .match(/"replayed":\d+|"unmounted"/g)
        ?.slice(1),
    ).toEqual(['"unmounted"', '"replayed":0', '"unmounted"']);
  });

  it('lets others in with allow_other, and mounts nothing twice with -a', async () => {
    const made = await makeStore();
    writeFileSync(join(made.home, 'fstab'), `${made.store} ${made.mnt} fuse.varve defaults,allow_other 0 0\n`);
    const script = `mount --fstab fstab -a; mount --fstab fstab -a; echo shared > mnt/file; chmod 644 mnt/file
      setpriv --reuid 65534 --regid 65534 --clear-groups cat mnt/file; umount mnt; ls mnt`;
    expect(await inMountNamespace(made, script, HELPER)).toBe('shared\n');
  });

  it('needs no helper in /sbin when varve is on the path, and then stays nosuid', async () => {
    const made = await makeStore();
    mkdirSync(join(made.home, 'bin'));
    symlinkSync(MAIN, join(made.home, 'bin/varve'));
    const script = `mount --bind bin /usr/local/sbin
      mount -t fuse.varve -o nofail "$STORE" "$MNT"; findmnt -no FSTYPE,VFS-OPTIONS --raw "$MNT"; umount mnt`;
    expect(await inMountNamespace(made, script)).toBe('fuse.varve rw,nosuid,nodev,relatime\n');
  });
});

describe('mount.fuse.varve', () => {
  it('explains a mistake, with the exit codes of mount(8)', async () => {
    const { store, mnt, home } = await makeStore();
    const cases = [
      [[store, mnt, '-o', 'rw,alow_other'], 1, '"alow_other" is not a mount option'],
      [[store, mnt, '-o', 'driver=nfs'], 1, 'names no driver'],
      [[store, mnt, '-o', 'remount,ro'], 1, 'No Varve store is mounted at'],
      [[home, mnt], 1, 'is not a Varve store'],
      [[store], 1, 'missing required argument'],
      [[store, home], 32, 'is not empty'],
      [[store, mnt, '-sfn', '-o', 'unknown'], 0, ''],
    ] as const;
    for (const [args, code, message] of cases) {
      const result = await run(process.execPath, [HELPER, ...args]);
      expect(result).toMatchObject({ code, stderr: expect.stringContaining(message) });
    }
    expect(existsSync(join(store, 'run/control'))).toBe(false);
  });

  it('lets the later of two options win, and keeps quoted commas', () => {
    expect(parseFstabOptions('ro,suid,noexec,x-note="a,b",rw,exec,user=ann')).toEqual({
      driver: 'kernel',
      allowOther: false,
      readOnly: false,
      flags: ['suid'],
    });
  });
});
