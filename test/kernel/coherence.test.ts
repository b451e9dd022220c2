import fc from 'fast-check';
import { expect, test } from 'vitest';
import { subtract } from '../../daemon/fuse/kernel/coherence.js';
import { DRIVERS, instant, mounted } from '../support/mount.js';
import { python } from '../support/python.js';

test.each(DRIVERS)('an append goes after what a commit or a restore left, on %s', async (driver) => {
  const v = await mounted({ driver });
  await python(
    v,
    `
    put('log', b'one\\n'); then = instant()
    log = os.open('log', os.O_WRONLY | os.O_APPEND); reader = os.open('log', os.O_RDONLY)
    varve('txn', MNT, '--', 'sh', '-c', 'echo two >> log')
    os.write(log, b'three\\n'); same(get('log'), b'one\\ntwo\\nthree\\n')
    varve('restore', 'log', '--at', then, '--force')
    os.write(log, b'four\\n'); same(get('log'), b'one\\nfour\\n'); same(os.pread(reader, 99, 0), b'one\\nfour\\n')
    put('private', b'secret'); os.chmod('private', 0o600)
    varve('restore', 'private', '--at', instant(), '--to', 'log', '--force'); same(get('log'), b'secret')
    ${driver === 'kernel' ? "same(os.pread(reader, 99, 0), b'one\\nfour\\n')" : ''}`,
  );
  await v.check();
});

test('an append in the very moment after a commit goes after it too', async () => {
  const v = await mounted();
  await python(
    v,
    `
    log = os.open('log', os.O_RDWR | os.O_CREAT | os.O_APPEND)
    for n in range(6):
        id = varve('txn', 'begin', MNT)
        with open(f'.txn/{id}/log', 'ab') as f: f.write(b'commit %d\\n' % n)
        commit = threading.Thread(target=varve, args=('txn', 'commit', MNT, id)); commit.start()
        until(lambda: not os.path.exists(f'.txn/{id}'))
        os.write(log, b'line %d\\n' % n); commit.join()
        os.pwritev(log, [b'after %d\\n' % n], 0, os.RWF_APPEND)
    same(get('log'), b''.join(b'commit %d\\nline %d\\nafter %d\\n' % (n, n, n) for n in range(6)))`,
  );
});

test('whoever has seen a commit or a restore never sees what was before it', async () => {
  const v = await mounted();
  await python(
    v,
    `
    names = [f'{i:03}' for i in range(100)]; ends = [names[0], names[-1], names[0]]
    def fill(root, n):
        for name in names:
            fd = os.open(f'{root}/{name}', os.O_WRONLY | os.O_CREAT); os.write(fd, b'%d' % n); os.close(fd)
            os.utime(f'{root}/{name}', (n, n))
    os.mkdir('d'); fill('d', 10)
    def by_name(): return lambda name: int(get('d/' + name))
    def by_time(): return lambda name: os.stat('d/' + name).st_mtime
    def by_descriptor():
        fds = {name: os.open('d/' + name, os.O_RDONLY) for name in ends}; return lambda name: int(os.pread(fds[name], 2, 0))
    def by_mapping():
        maps = {name: mmap.mmap(os.open('d/' + name, os.O_RDONLY), 2, prot=mmap.PROT_READ) for name in ends}
        return lambda name: int(maps[name][:])
    def watch(ways, changes, last):
        for way in ways:
            if os.fork() == 0:
                look, latest = way(), 0
                while latest < last:
                    for name in ends:
                        seen = look(name)
                        if seen < latest: print(way.__name__, name, seen, 'after', latest, file=sys.stderr); os._exit(1)
                        latest = seen
                    os.sched_yield()
                os._exit(0)
        changes()
        same([os.wait()[1] for _ in ways], [0] * len(ways))
    def commits():
        for n in range(11, 15):
            id = varve('txn', 'begin', MNT); fill(f'.txn/{id}/d', n); varve('txn', 'commit', MNT, id)
    watch([by_name, by_time, by_descriptor, by_mapping], commits, 14)
    os.mkdir('model'); times = []
    for n in range(15, 18): fill('model', n); times.append(instant())
    watch([by_name, by_time], lambda: [varve('restore', 'model', '--at', t, '--to', 'd', '--force') for t in times], 17)`,
  );
});

test('a page that is mapped and dirty cannot undo a commit or a restore', async () => {
  const v = await mounted();
  await python(
    v,
    `
    put('f', b'....'); id = varve('txn', 'begin', MNT)
    fd = os.open(f'.txn/{id}/f', os.O_RDWR); os.write(fd, b'T'); os.close(fd)
    m = mmap.mmap(os.open('f', os.O_RDWR), 4); m[3:] = b'M'
    assert 'Conflict' in attempt('txn', 'commit', MNT, id).stderr
    same(get('f'), b'...M')
    m.flush(); varve('txn', MNT, '--', 'sh', '-c', 'printf T 1<> f'); same(m[:], b'T..M')
    m[1:2] = b'M'; m.flush(); same(get('f'), b'TM.M')
    then = instant(); m[2:3] = b'M'
    varve('restore', 'f', '--at', then, '--force'); m.flush(); same(get('f'), b'TM.M')`,
  );
});

test('restore leaves alone what is equal, and a reader of what it replaces', async () => {
  const v = await mounted();
  await v.sh(
    'mkdir -p d/sub; echo same | tee d/same > d/sub/same; ln d/same outside; echo old > d/changed; ln -s a d/link',
  );
  const then = await instant();
  const untouched = () => v.sh('stat -c "%n %i %h %z" d/same d/sub d/sub/same d/link outside');
  const before = await untouched();
  await v.sh('echo new > d/changed; mkdir d/added; touch d/added/f');
  const restore = `varve restore d --at ${then} --force > /dev/null`;
  expect(await v.sh(`exec 3< d/changed; ${restore}; cat - d/changed <&3; ls d`)).toBe(
    'new\nold\nchanged\nlink\nsame\nsub\n',
  );
  expect(await untouched()).toBe(before);
  const restored = await instant();
  await v.sh(restore);
  expect(await v.json('log', v.mnt, '--since', restored)).toEqual([]);
  await v.check();
});

test('subtracting ranges leaves exactly the rest, in order', () => {
  const ranges = fc.array(fc.tuple(fc.nat(30), fc.nat(8)).map(([start, length]) => ({ start, end: start + length })));
  const points = (some: { start: number; end: number }[]) =>
    some.flatMap(({ start, end }) => Array.from({ length: end - start }, (_, index) => start + index));
  const law = fc.property(ranges, ranges, (whole, holes) => {
    const rest = [...new Set(points(whole))].filter((point) => !points(holes).includes(point));
    expect(points(subtract(whole, holes))).toEqual(rest.sort((a, b) => a - b));
  });
  fc.assert(law, { seed: 1 });
});

test('a restore keeps a writer that turned to appending, and warns of one that it cuts off', async () => {
  const v = await mounted();
  await python(
    v,
    `
    import fcntl
    for name in ['log', 'equal', 'table']: put(name, b'1')
    then = instant(); log = os.open('log', os.O_WRONLY); fcntl.fcntl(log, fcntl.F_SETFL, os.O_APPEND); os.write(log, b'2')
    table = os.open('table', os.O_WRONLY); os.write(table, b'2')
    done = attempt('restore', '.', '--at', then, '--force', '--json')
    same([json.loads(done.stdout)[field] for field in ['files', 'unchanged']], [3, 1])
    assert '1 file that programs have open for writing' in done.stderr, done.stderr
    os.write(log, b'3'); same(get('log'), b'13')`,
  );
});
