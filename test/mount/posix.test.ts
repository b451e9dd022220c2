// Scenarios that need only a directory. They run on the backing file system too, which shows that they are right.
import { describe, expect, test } from 'vitest';
import { mounted, run, scratch } from '../support/mount.js';

const PRELUDE = `
import ctypes, errno, fcntl, mmap, os, stat, subprocess
from errno import *
libc = ctypes.CDLL(None, use_errno=True)
def put(path, data=b''):
    with open(path, 'wb') as f: f.write(data)
def get(path):
    with open(path, 'rb') as f: return f.read()
def fails(code, call, *args):
    try: call(*args)
    except OSError as error: assert error.errno == code, error
    else: assert False, 'it succeeded'
def c(name, *args):
    if getattr(libc, name)(*args) < 0: raise OSError(ctypes.get_errno(), name)
def rename2(a, b, flags): c('renameat2', -100, a, -100, b, flags)
def fallocate(fd, mode, at, size): c('fallocate', fd, mode, ctypes.c_long(at), ctypes.c_long(size))
M = 1 << 20
`;

const EVERYWHERE = {
  links: `
put('a', b'x'); os.link('a', 'b'); os.symlink('a', 's')
assert os.stat('a').st_ino == os.stat('b').st_ino and os.stat('s').st_nlink == 2 and os.readlink('s') == 'a'
put('b', b'yz'); os.unlink('b')
assert get('a') == b'yz' and os.stat('a').st_nlink == 1`,
  directories: `
os.makedirs('d/e'); os.mkdir('f'); put('g')
assert os.stat('d').st_nlink == 3
fails(ENOTEMPTY, os.rmdir, 'd'); fails(ENOTEMPTY, os.rename, 'f', 'd'); fails(EINVAL, os.rename, 'd', 'd/e/x')
fails(EISDIR, os.rename, 'g', 'f'); fails(ENOTDIR, os.rename, 'f', 'g'); fails(EEXIST, os.mkdir, 'g')
os.rename('d/e', 'f')
assert os.stat('d').st_nlink == 2 and sorted(os.listdir()) == ['d', 'f', 'g']`,
  'truncate and holes': `
put('f', b'abcdef'); os.truncate('f', 2); os.truncate('f', 4)
assert get('f') == b'ab\\0\\0'
fd = os.open('f', os.O_RDWR); os.pwrite(fd, b'z', 1 << 33)
assert os.pread(fd, 9, (1 << 33) - 2) == b'\\0\\0z' and os.fstat(fd).st_blocks < 100`,
  append: `
a, b = (os.open('f', os.O_WRONLY | os.O_CREAT | os.O_APPEND) for _ in 'ab')
for _ in range(3): os.write(a, b'a'); os.write(b, b'b')
assert get('f') == b'ababab'`,
  'a reader beside the first writer': `
w = os.open('f', os.O_WRONLY | os.O_CREAT); os.write(w, b'old')
assert get('f') == b'old'
os.pwrite(w, b'new', 0)
assert get('f') == b'new'`,
  attributes: `
put('f'); os.setxattr('f', 'user.a', b'\\0\\xff'); os.setxattr('f', 'user.b', b'')
assert os.getxattr('f', 'user.a') == b'\\0\\xff' and sorted(os.listxattr('f')) == ['user.a', 'user.b']
fails(EEXIST, os.setxattr, 'f', 'user.a', b'', os.XATTR_CREATE); fails(ENODATA, os.setxattr, 'f', 'user.c', b'', os.XATTR_REPLACE)
fails(ERANGE, c, 'getxattr', b'f', b'user.a', ctypes.create_string_buffer(1), 1)
os.removexattr('f', 'user.a'); fails(ENODATA, os.getxattr, 'f', 'user.a')
fails(E2BIG, os.setxattr, 'f', 'user.a', bytes(65537)); fails(ERANGE, os.setxattr, 'f', 'user.' + 'n' * 251, b'')`,
  'special files': `
os.mkfifo('p'); os.mknod('c', stat.S_IFCHR | 0o600, os.makedev(300, 70000))
assert stat.S_ISFIFO(os.stat('p').st_mode) and os.stat('c').st_rdev == os.makedev(300, 70000)`,
  'long names': `
put('n' * 255); fails(ENAMETOOLONG, put, 'n' * 256); os.symlink('t' * 1000, 's')
assert os.readlink('s') == 't' * 1000`,
  mmap: `
put('f', bytes(8192)); fd = os.open('f', os.O_RDWR); m = mmap.mmap(fd, 8192)
m[5000:5002] = b'hi'; m.flush(); os.pwrite(fd, b'yo', 0)
assert m[:2] == b'yo' and get('f')[5000:5002] == b'hi'`,
  locks: `
put('f'); a, b = os.open('f', os.O_RDWR), os.open('f', os.O_RDWR)
fcntl.flock(a, fcntl.LOCK_EX); fails(EAGAIN, fcntl.flock, b, fcntl.LOCK_EX | fcntl.LOCK_NB); fcntl.lockf(a, fcntl.LOCK_EX, 10)
if os.fork() == 0:
    fails(EAGAIN, fcntl.lockf, b, fcntl.LOCK_EX | fcntl.LOCK_NB, 1); fcntl.lockf(b, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 10); os._exit(0)
assert os.wait()[1] == 0`,
  'a listing while entries come and go': `
stay = {f'stay{i:04}' for i in range(700)}
for name in stay: put(name); put('go' + name)
seen = []
for i, entry in enumerate(os.scandir()):
    seen.append(entry.name)
    if i < 700: os.unlink(f'gostay{699 - i:04}'); put(f'new{i}')
assert len(seen) == len(set(seen)) and stay <= set(seen)`,
  'special names below the root': `
put('.at', b'x'); os.mkdir('.snapshots')
assert get('.at') == b'x' and sorted(os.listdir()) == ['.at', '.snapshots']`,
};

const NOT_ON_FUSE_NATIVE = {
  'open but unlinked': `
fd = os.open('f', os.O_RDWR | os.O_CREAT); os.write(fd, b'a'); os.unlink('f'); os.write(fd, b'b'); os.fchmod(fd, 0o600); os.fsync(fd)
assert os.pread(fd, 9, 0) == b'ab' and os.fstat(fd).st_nlink == 0 and os.listdir() == []`,
  O_TMPFILE: `
fd = os.open('.', os.O_TMPFILE | os.O_RDWR); os.write(fd, b'a'); c('linkat', -100, b'/proc/self/fd/%d' % fd, -100, b'f', 0x400)
assert get('f') == b'a' and os.stat('f').st_nlink == 1`,
  'rename flags': `
put('a', b'a'); os.mkdir('b'); fails(EEXIST, rename2, b'a', b'b', 1); rename2(b'a', b'b', 2)
assert get('b') == b'a' and os.path.isdir('a')`,
  'fallocate and seeking holes': `
put('f', b'x' * 3 * M); fd = os.open('f', os.O_RDWR); fallocate(fd, 3, M, M)
assert (os.lseek(fd, 0, os.SEEK_HOLE), os.lseek(fd, M, os.SEEK_DATA)) == (M, 2 * M) and get('f') == b'x' * M + bytes(M) + b'x' * M
fails(ENXIO, os.lseek, fd, 3 * M, os.SEEK_DATA); fallocate(fd, 1, 0, 9 * M); fallocate(fd, 0, 0, 4 * M)
assert os.fstat(fd).st_size == 4 * M; fails(EFBIG, os.ftruncate, fd, (1 << 50) + 1)`,
  copy_file_range: `
data = os.urandom(3 * M); put('a', data); put('b', b'b' * 10)
assert os.copy_file_range(os.open('a', os.O_RDONLY), os.open('b', os.O_WRONLY), 2 * M, 7, 5) == 2 * M
put('a'); assert get('b') == b'bbbbb' + data[7:7 + 2 * M]`,
  'nanoseconds, also before 1970': `
put('f'); os.utime('f', ns=(-1234567891, 4102444800123456789)); subprocess.check_call(['touch', '-a', '-d', '@-5.5', 'f'])
assert (os.stat('f').st_atime_ns, os.stat('f').st_mtime_ns) == (-5500000000, 4102444800123456789)`,
  'set-id bits, the sticky bit and groups': `
os.chmod('.', 0o1777); put('mine'); put('suid'); os.chmod('suid', 0o6777); put('cut', b'x'); os.chmod('cut', 0o4777)
os.mkdir('g'); os.chown('g', 0, 77); os.chmod('g', 0o2777); os.setgroups([]); os.setgid(1001); os.setuid(1001)
fails(EPERM, os.unlink, 'mine'); fails(EACCES, put, 'mine'); fails(EPERM, os.chmod, 'mine', 0o777)
os.write(os.open('suid', os.O_WRONLY), b'x'); put('cut'); os.mkdir('g/d'); made = os.stat('g/d')
assert os.stat('suid').st_mode & 0o7777 == os.stat('cut').st_mode & 0o7777 == 0o777
assert (made.st_uid, made.st_gid, made.st_mode & 0o2000) == (1001, 77, 0o2000)`,
};

async function failuresIn(directory: string, scenarios: Record<string, string>) {
  const failures = {};
  for (const [index, [name, code]] of Object.entries(scenarios).entries()) {
    const enter = `os.chdir(${JSON.stringify(directory)}); os.mkdir('${index}'); os.chdir('${index}')`;
    const { code: exit, stderr } = await run('/usr/bin/python3', ['-c', PRELUDE + enter + code]);
    if (exit !== 0) failures[name] = stderr;
  }
  return failures;
}

describe('the scenarios hold', () => {
  test('on the backing file system', async () => {
    expect(await failuresIn(scratch(), EVERYWHERE)).toEqual({});
  });

  test('on the kernel driver', async () => {
    const v = await mounted({ mount: ['--allow-other'] });
    expect(await failuresIn(v.mnt, { ...EVERYWHERE, ...NOT_ON_FUSE_NATIVE })).toEqual({});
    await v.check();
  });

  test('on fuse-native', async () => {
    const v = await mounted({ driver: 'fuse-native' });
    expect(await failuresIn(v.mnt, EVERYWHERE)).toEqual({});
    await v.check();
  });
});

test('a copy inside the mount shares its data, and needs no tape', async () => {
  const v = await mounted();
  await v.sh('head -c 20M /dev/urandom > a; varve migrate a');
  const before = (await v.status()).library;
  await v.sh('cp a b');
  const { cache, library } = await v.status();
  expect(library.bytes_read).toBe(before.bytes_read);
  expect(cache.used_bytes).toBeLessThan(2 ** 20);
  await v.sh('cmp a b');
});
