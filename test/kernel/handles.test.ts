import { expect, test } from 'vitest';
import { HELPER, mounted } from '../support/mount.js';
import { inMountNamespace } from '../support/namespace.js';
import { python } from '../support/python.js';

/** What the NFS server does with a file system. */
const HANDLES = `
  def handle(path):
      buffer = ctypes.create_string_buffer((128).to_bytes(4, 'little'), 136)
      same(libc.name_to_handle_at(-100, path.encode(), buffer, ctypes.byref(ctypes.c_int()), 0), 0)
      return buffer.raw.hex()
  def follow(text):
      fd = libc.open_by_handle_at(os.open('.', os.O_RDONLY), bytes.fromhex(text), os.O_RDONLY)
      if fd < 0: return errno.errorcode[ctypes.get_errno()]
      path = f'/proc/self/fd/{fd}'
      return os.path.relpath(os.readlink(path), MNT) if os.path.isdir(path) else os.read(fd, 99).decode()`;

test('file handles outlive the cache, a rename and a new mount, and never open another file', async () => {
  const v = await mounted();
  const handles = async (...paths: string[]) =>
    JSON.parse(await python(v, `${HANDLES}\n  print(json.dumps([handle(p) for p in ${JSON.stringify(paths)}]))`));
  const follow = (all: string[]) => python(v, `${HANDLES}\n  print(*map(follow, ${JSON.stringify(all)}), end='')`);
  await v.sh('mkdir -p a/b; printf kept > a/b/f; printf gone > gone; varve snapshot create . s');
  const old = await handles('a/b/f', 'a/b', 'gone', '.snapshots/s/gone');
  // A remount has the kernel forget the unused names and inodes of this mount alone.
  await v.sh('mv a moved; rm gone; mount -i -o remount "$MNT"');
  expect(await follow(old)).toBe('kept moved/b ESTALE gone');

  await v.unmount();
  await v.sh('cp -a "$STORE" ../backup');
  await v.mount();
  const lostNumber = await v.sh('ls -lR .snapshots > /dev/null; printf lost > lost; stat -c %i lost');
  const lost = await handles('lost');
  expect(await follow([...old, ...lost])).toBe('kept moved/b ESTALE ESTALE lost');

  await v.unmount();
  await v.sh('rm -r "$STORE"; mv ../backup "$STORE"');
  await v.mount();
  expect(await v.sh('printf other > other; stat -c %i other')).toBe(lostNumber);
  expect(await follow([old[0], ...lost])).toBe('kept ESTALE');
});

test('a listing that is opened anew for each part misses nothing while its entries are deleted', async () => {
  const v = await mounted();
  await python(
    v,
    `
    libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p; libc.telldir.restype = ctypes.c_long
    os.mkdir('d'); position = 0
    for n in range(300): put(f'd/{n}', b'')
    while True:
        stream = ctypes.c_void_p(libc.opendir(b'd')); libc.seekdir(stream, ctypes.c_long(position)); part = []
        while len(part) < 40 and (entry := libc.readdir(stream)): part.append(ctypes.string_at(entry + 19))
        position = libc.telldir(stream); libc.closedir(stream)
        if not part: break
        for name in set(part) - {b'.', b'..'}: os.unlink(b'd/' + name)
    same(os.listdir('d'), [])`,
  );
});

test('it serves as the upper and the lower layer of an overlay', async () => {
  const v = await mounted();
  await v.sh('mkdir -p lower/d upper work; echo a > lower/a; echo b > lower/d/b; echo c > lower/c');
  const script = `mkdir merged; mount -t fuse.varve "$STORE" "$MNT"
    layers() { mount -t overlay overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work merged; }
    layers; (cd merged; mv a moved; echo more >> c; rm -r d; mkdir d); umount merged
    layers; (cd merged; find . -mindepth 1 | sort | xargs; cat moved c); umount merged
    stat -c '%F %t:%T' mnt/upper/a; umount mnt; flock -w 60 store/lock true`;
  await v.unmount();
  expect(await inMountNamespace(v, script, HELPER)).toBe('./c ./d ./moved\na\nc\nmore\ncharacter special file 0:0\n');
  await v.ok('check', v.store);
});

test('the handle of a file that a commit or a restore took away is stale', async () => {
  const v = await mounted();
  await python(
    v,
    `${HANDLES}
  put('f', b'old'); then = instant(); put('f', b'newer'); put('g', b'x'); put('held', b'open')
  old = [handle(name) for name in ['f', 'g', 'held']]; held = os.open('held', os.O_RDONLY)
  pinned = [os.open(name, os.O_PATH) for name in ['f', 'g']]
  varve('restore', 'f', '--at', then, '--force'); varve('txn', MNT, '--', 'rm', 'g', 'held')
  same([follow(each) for each in old], ['ESTALE', 'ESTALE', 'open'])`,
  );
});

test('an overlay copies privileges up, and gets none from the past', async () => {
  const v = await mounted();
  await v.sh(`mkdir lower upper work; cp /usr/bin/id lower/a; chown 0:5 lower/a; chmod 6755 lower/a
    setfattr -n security.capability -v 0x0100000204000000000000000000000000000000 lower/a
    for name in b c; do cp -a lower/a lower/$name; done; varve snapshot create . s`);
  await python(
    v,
    `fd = os.open('.', os.O_TMPFILE | os.O_WRONLY); os.fchmod(fd, 0o6755); os.fchown(fd, 1, 1)
same(os.fstat(fd).st_mode, 0o100755)`,
  );
  const script = `mkdir merged; mount -t fuse.varve "$STORE" "$MNT"
    mount -t overlay overlay -o lowerdir=mnt/.snapshots/s/lower,upperdir=mnt/upper,workdir=mnt/work merged
    fails merged/a 2> /dev/null; touch merged/a; mv merged/b merged/moved; chown 1 merged/c; umount merged
    (cd mnt/upper; stat -c %a a moved c; getfattr -m security.capability a moved c | grep file)
    umount mnt; flock -w 60 store/lock true`;
  await v.unmount();
  expect(await inMountNamespace(v, script, HELPER)).toBe('6755\n6755\n755\n# file: a\n# file: moved\n');
});
