import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Errno } from '../../base/errors.js';
import { decodeAcl, encodeAcl } from '../../fs/posix/acl.js';
import { DRIVERS, instant, mounted, scratch, succeed, run } from '../support/mount.js';
import { python } from '../support/python.js';
import { strictly } from '../support/shell.js';

const [MEMBER, OUTSIDER] = [1000, 1001];
const TREE = `mkdir -m 700 team; setfacl -m u:${MEMBER}:rwx -m d:u:${MEMBER}:rwx,d:g::r-x,d:o::--- team
  umask 022; echo x > team/f; mkdir team/d; mkfifo team/pipe; ln -s f team/link; echo y > team/d/g; chmod 640 team/d/g
  touch team/plain; setfacl -b team/plain`;
const LIST = 'getfacl -np team team/{f,d,d/g,pipe,plain}; stat -c "%n %a" team/*';

test.each(DRIVERS)('ACLs are inherited and follow the mode as on the local disk, on %s', async (driver) => {
  const v = await mounted({ driver });
  // libfuse has the kernel apply the umask, also where a default ACL should take its place.
  const script = `${driver === 'kernel' ? TREE : TREE.replace('umask 022', 'umask 0')}; ${LIST}`;
  expect(await v.sh(script)).toBe(
    await succeed(run('bash', strictly(script), { cwd: scratch(), env: { LC_ALL: 'C' } })),
  );
});

test('ACLs hold through copies, history, transactions, restore, search and a rebuild', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  const listed = await v.sh(`${TREE}; ${LIST}`);
  const reads = async (path: string, uid: number) => (await v.script(`cat ${path}`, { uid }).done).code === 0;
  const readers = async (path: string) => [await reads(path, MEMBER), await reads(path, OUTSIDER)];
  const then = await instant();
  await v.sh(`mkdir cp rsync tar; cp -a team cp; rsync -aA team rsync; tar --acls -c team | tar --acls -xpC tar
    varve query save . all --where 'path = team/f'`);
  for (const root of ['cp', 'rsync', 'tar', `.at/${then}`])
    expect(await v.sh(`cd ${root}; ${LIST}`), root).toBe(listed);
  const routes = ['team/f', `.at/${then}/team/f`, '.versions/team/f/*', '.queries/all/f'];
  for (const path of routes) expect(await readers(path), path).toEqual([true, false]);

  await v.sh(`varve txn . -- sh -ec 'setfacl -x u:${MEMBER} team; setfacl -m u:${OUTSIDER}:rx team team/f'`);
  expect(await readers('team/f')).toEqual([false, true]);
  expect(await readers(`.at/${then}/team/f`)).toEqual([false, false]);
  expect(await v.sh('ls .queries/all', { uid: MEMBER })).toBe('');

  await v.sh(`varve restore team --at ${then} --force; varve migrate .; varve sync .`);
  expect(await readers('team/f')).toEqual([true, false]);
  await v.check();
  await v.sh('cd ..; mv store/library .; rm -r store; varve rebuild store --library library');
  await v.mount();
  expect(await v.sh(LIST)).toBe(listed);
  expect(await readers('team/f')).toEqual([true, false]);
});

test('for any ACL, the past admits exactly those whom the kernel admits to the present', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  const admitted = await python(
    v,
    `
    import random, struct
    random.seed(1); names = [str(n) for n in range(60)]
    for name in names: put(name, b'x'); os.chmod(name, 0o444)
    then = instant()
    for name in names:
        some = lambda tag: [(tag, id) for id in (10, 11, 12) if random.random() < 0.4]
        entries = [(1, -1), *some(2), (4, -1), *some(8), (16, -1), (32, -1)]
        os.chown(name, random.choice([0, 10]), random.choice([0, 11]))
        os.setxattr(name, 'system.posix_acl_access', struct.pack('<I', 2) + b''.join(struct.pack('<HHi', tag, random.choice([0, 2, 4, 6]), id) for tag, id in entries))
    def opens(path):
        try: os.close(os.open(path, os.O_RDONLY)); return True
        except PermissionError: return False
    for uid, groups in [(10, []), (11, [11]), (12, [10, 12]), (13, [11, 12]), (13, [])]:
        if os.fork() == 0:
            os.setgroups(groups); os.setgid(99); os.setuid(uid)
            now = [opens(name) for name in names]; same([opens(f'.at/{then}/{name}') for name in names], now)
            print(sum(now), flush=True); os._exit(0)
        same(os.wait()[1], 0)`,
  );
  for (const count of admitted.trim().split('\n').map(Number)) expect(count % 60).toBeGreaterThan(0);
});

test('any bytes are either an ACL that encodes back to them, or refused', () => {
  const entry = fc.record({ tag: fc.constantFrom(1, 2, 4, 8, 16, 32, 3), permissions: fc.nat(8), id: fc.nat() });
  const nearly = fc
    .uniqueArray(entry, { selector: ({ tag }) => tag })
    .map((all) => encodeAcl(all.sort((a, b) => a.tag - b.tag)));
  const outcomes = new Set<string>();
  for (const bytes of fc.sample(
    fc.oneof(
      nearly,
      fc.uint8Array().map((some) => Buffer.from(some)),
    ),
    { seed: 1, numRuns: 2000 },
  )) {
    try {
      expect(encodeAcl(decodeAcl(bytes))).toEqual(bytes);
      outcomes.add('accepted');
    } catch (error) {
      outcomes.add(error instanceof Errno ? error.code : String(error));
    }
  }
  expect([...outcomes].sort()).toEqual(['EINVAL', 'accepted']);
});

test('closing a path closes the past of whatever it held before, to all but its owner', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  const paths = ['saved', 'moved-aside', 'restored', 'tree/f', 'other/f', 'deleted'];
  await v.sh(`mkdir tree other; echo secret | tee ${paths.join(' ')} own > /dev/null; chown ${OUTSIDER} own
    varve snapshot create . s; sed -i s/s/S/ saved deleted; rm own; echo new > own
    mv moved-aside aside; echo new > moved-aside; rm aside; rm -r restored tree other
    for path in restored tree other; do varve restore $path --at s; done`);
  const routes = [...paths.flatMap((path) => [`.snapshots/s/${path}`, `.versions/${path}/*`]), '.versions/aside/*'];
  const read = async (all: string[]) => (await v.script(`cat ${all.join(' ')}`, { uid: OUTSIDER }).done).stdout;
  for (const route of routes) expect(await read([route]), route).toContain('secret');
  await v.sh(`setfacl -m u:${OUTSIDER}:--- saved moved-aside restored tree other/f deleted own; rm deleted`);
  expect(await read(routes)).toBe('');
  expect(await read(['.snapshots/s/own'])).toBe('secret\n');
  expect(await v.sh('cat .snapshots/s/tree/f', { uid: MEMBER })).toBe('secret\n');
});

test('the directories above a restored file come back with their last permissions', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh(`mkdir -p a/b; echo secret > a/b/f; varve snapshot create . s
    setfacl -m u:${OUTSIDER}:--- a; chmod 751 a/b; rm -r a; varve restore a/b/f --at s`);
  expect(await v.sh('stat -c %a a/b; cat a/b/f', { uid: MEMBER })).toBe('751\nsecret\n');
  expect(await v.sh('fails cat a/b/f 2>&1', { uid: OUTSIDER })).toMatch(/Permission denied/);
  await v.check();
});
