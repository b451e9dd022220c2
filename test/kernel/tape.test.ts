import { test } from 'vitest';
import { mounted } from '../support/mount.js';
import { python } from '../support/python.js';

test('a wait for tape holds up nobody else, and ends with its reader', async () => {
  const v = await mounted({ init: ['--segment-size', '1MiB'] });
  const then = await python(
    v,
    `
    for name in 'abcdefgz': put(name, os.urandom(2 << 20))
    print(instant(), end='')
    for name in 'abcdefgz': put(name, name.encode() * (2 << 20))
    varve('migrate', MNT)`,
  );
  await v.remount();
  await python(
    v,
    `
    varve('library', 'pause', MNT)
    def waiting(): return json.loads(varve('status', MNT, '--json'))['library']['waiting']
    opened, tell = os.pipe()
    def start(how, name):
        child = os.fork()
        if child == 0:
            fd = os.open(name, os.O_RDONLY if how == 'read' else os.O_RDWR); os.write(tell, b'.')
            first = mmap.mmap(fd, 0)[0:1] if how == 'map' else os.read(fd, 1)
            os._exit(first[0] if first else 0)
        os.read(opened, 1); until(lambda: open(f'/proc/{child}/stat').read().split()[2] in 'SD'); time.sleep(0.05)
        return child
    def code(child): return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    # A read that a drive has begun cannot be withdrawn, so this one takes the drive.
    readers = [start('read', 'z')]; until(lambda: waiting() == 1)
    for how in ['read', 'cached', 'map']:
        child = start(how, 'a'); until(lambda: waiting() > 1); os.kill(child, signal.SIGKILL); code(child)
        until(lambda: waiting() == 1)
    os.truncate('a', 5)

    child = start('cached', 'b'); os.truncate('b', 0); same(code(child), 0); until(lambda: waiting() == 1)
    child = start('cached', 'c'); varve('txn', MNT, '--', 'sh', '-c', 'echo new > c'); same(code(child), ord('n'))
    until(lambda: waiting() == 1)

    readers.append(start('read', 'd'))
    fd = os.open('d', os.O_RDWR); os.pwrite(fd, b'x', 1); os.ftruncate(fd, 3 << 20); os.close(fd)
    readers.append(start('map', 'e')); varve('restore', 'e', '--at', '${then}', '--force')
    readers.append(start('cached', 'f')); varve('txn', MNT, '--', 'sh', '-c', 'echo more >> f')
    doomed = start('cached', 'g'); readers.append(start('cached', 'g')); os.kill(doomed, signal.SIGKILL); code(doomed)
    time.sleep(0.3)
    varve('library', 'resume', MNT)
    same(bytes(code(child) for child in readers), b'zdefg')`,
    { timeoutMs: 90_000 },
  );
  await v.check();
});
