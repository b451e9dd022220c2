// Real programs on released files: which of them load a cartridge, and what each is given.
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { serveSamba } from '../people/samba.js';
import { makeStore, run, start, until, type Store } from '../support/mount.js';

const KIB = 1024;
const JPEG = Buffer.from(
  `ffd8ffe000104a46494600010100000100010000ffdb004300${'01'.repeat(64)}ffc00011080300040003012200021101031101ffda000c`,
  'hex',
);
const photo = (bytes: number) => Buffer.concat([JPEG, randomBytes(bytes - JPEG.length)]);
const md5 = (bytes: Buffer) => createHash('md5').update(bytes).digest('hex');

function configure({ store }: Store, ...lines: string[]) {
  const path = join(store, 'varve.toml');
  const set = (text: string, line: string) => text.replace(new RegExp(`^(# )?${line.split(' ')[0]} =.*`, 'm'), line);
  writeFileSync(path, lines.reduce(set, readFileSync(path, 'utf8')));
}

async function cold(files: Record<string, Buffer>, driver = 'kernel') {
  const mount = driver === 'kernel' ? ['--allow-other'] : [];
  const site = await makeStore({ init: ['--segment-size', '1MiB'], mount, driver });
  configure(site, 'keep_head = "64KiB"', 'compression = false');
  await site.mount();
  mkdirSync(site.path('photos'));
  for (const [name, bytes] of Object.entries(files)) writeFileSync(site.path(name), bytes);
  const migrate = () => site.client.call('move', { action: 'migrate', paths: [''] });
  await migrate();
  await site.remount();
  const queue = async () => (await site.client.call('queue', {})).requests;
  const traffic = async () => {
    const { library } = await site.status();
    return { loads: library.loads, bytes: library.bytes_read, queue: await queue() };
  };
  return { site, migrate, queue, traffic };
}

test('`file *` on 1,000 released photos loads no cartridge, nor does any other look at their starts', async () => {
  const large = photo(9 * KIB * KIB);
  const photos = Array.from({ length: 999 }, (_, at) => [`photos/${at}.jpg`, photo(70 * KIB)] as const);
  const others = {
    text: Buffer.from('words\n'.repeat(50_000)),
    unknown: Buffer.alloc(300 * KIB, '\x01\x02\xfe', 'latin1'),
  };
  const { site, traffic } = await cold({ ...Object.fromEntries(photos), 'photos/large.jpg': large, ...others });
  const before = await traffic();

  expect((await site.sh('file photos/*')).match(/JPEG image data.*1024x768/g)).toHaveLength(1000);
  expect(await site.sh('file -b text unknown')).toMatch(/^ASCII text\ndata\n$/);
  const looks = await site.sh(`
    head -c 65536 photos/large.jpg | md5sum
    python3 - <<'END'
import hashlib, mmap, os
def show(data): print(hashlib.md5(data).hexdigest())
with open('photos/large.jpg', 'rb') as f: show(f.read(100) + f.read(65436))
fd = os.open('photos/large.jpg', os.O_RDWR)
show(b''.join(os.read(fd, 4096) for _ in range(16)))
os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
show(mmap.mmap(os.open('photos/large.jpg', os.O_RDONLY), 0, prot=mmap.PROT_READ)[:65536])
END`);
  expect(looks.match(/\w{32}/g)).toEqual(Array(4).fill(md5(large.subarray(0, 64 * KIB))));
  expect(await traffic()).toEqual(before);
  expect(await site.json('state', site.path('photos/large.jpg'))).toMatchObject([{ state: 'released' }]);
  expect(site.log()).not.toMatch(/cannot read|refused/);
  await site.check();
});

const WHOLE_READS = {
  cat: 'cat $F',
  cp: 'cp $F $OUT; cat $OUT',
  dd: 'dd if=$F bs=8M count=1 status=none',
  'dd, direct and without blocking': 'dd if=$F bs=8M count=1 iflag=direct,nonblock status=none',
  tar: 'tar cf - $F | tar xOf -',
  rsync: 'rsync -I $F $OUT; cat $OUT',
  'one read': `python3 -c "import os; os.write(1, os.read(os.open('$F', os.O_RDONLY | os.O_NONBLOCK), 7 << 20))"`,
  'the page cache': 'cat 0<>$F',
  mmap: `python3 -c "import mmap, os; os.write(1, mmap.mmap(os.open('$F', 0), 0, prot=mmap.PROT_READ))"`,
  sendfile: `python3 -c "import shutil; shutil.copyfile('$F', '$OUT')"; cat $OUT`,
};

test.each(['kernel', 'fuse-native'])('programs get every byte of a file with a head, through %s', async (driver) => {
  const files = Object.fromEntries(Object.keys(WHOLE_READS).map((_, at) => [`f${at}`, photo(1100 * KIB + at)]));
  const { site, traffic } = await cold(files, driver);
  const before = await traffic();
  await site.sh('head -c 100 f* > /dev/null');
  expect(await traffic()).toEqual(before);
  for (const [at, [name, script]] of Object.entries(WHOLE_READS).entries()) {
    await site.client.call('move', { action: 'release', paths: [''] });
    const env = { F: `f${at}`, OUT: join(site.home, 'out') };
    expect((await site.sh(`{ ${script}; } | md5sum`, { env })).slice(0, 32), name).toBe(md5(files[env.F]!));
  }
  if (driver !== 'kernel') return;
  await site.client.call('move', { action: 'release', paths: [''] });
  const smbclient = await serveSamba({ data: site.mnt });
  await smbclient('data', `get f0 ${join(site.home, 'got')}`);
  expect(md5(readFileSync(join(site.home, 'got')))).toBe(md5(files.f0!));
});

test('the admin sees who asks for what, and can have users and programs refused', async () => {
  const files = { a: photo(1100 * KIB), b: photo(1100 * KIB), c: photo(1100 * KIB) };
  const { site, migrate, queue, traffic } = await cold(files);
  await site.ok('library', 'pause', site.mnt);
  const readers = [
    start('grep', ['-c', 'needle', site.path('a')], { uid: 1001 }),
    start('md5sum', [site.path('a')], { uid: 65_534 }),
  ];
  await site.client.call('move', { action: 'recall', paths: ['c'], wait: false });
  await until(async () => (await queue()).some(({ askers }) => askers.length === 2));
  const { requests } = await site.json('queue', site.mnt);
  expect(requests.flatMap(({ askers }: { askers: unknown[] }) => askers)).toEqual(
    expect.arrayContaining([
      expect.objectContaining({ uid: 1001, program: 'grep', pid: readers[0]!.child.pid, path: 'a' }),
      expect.objectContaining({ uid: 65_534, user: 'nobody', program: 'md5sum', path: 'a' }),
    ]),
  );
  expect(requests).toContainEqual(
    expect.objectContaining({ uid: 0, user: 'root', program: 'varve recall', path: 'c' }),
  );
  expect(await site.ok('queue', site.mnt)).toMatch(/USER +PROGRAM +FILE\n[^]*root +varve recall +c/);
  await site.ok('library', 'resume', site.mnt);
  expect((await readers[1]!.done).stdout).toContain(md5(files.a));
  await readers[0]!.done;
  await until(async () => (await site.client.call('queue', {})).jobs.length + (await queue()).length === 0);

  configure(site, 'refuse_users = ["no such user"]');
  await expect(site.client.call('reload', {})).rejects.toThrow(/names no such user.*Nothing was changed/);
  configure(site, 'refuse_users = ["nobody", 1001]', 'refuse_programs = ["an-indexer-with-a-long-name"]');
  expect(await site.client.call('reload', {})).toMatchObject({
    applied: ['recalls.refuse_programs', 'recalls.refuse_users'],
  });
  await migrate();
  writeFileSync(site.path('warm'), files.a);
  const before = await traffic();
  await site.sh(`ln -s "$(command -v cat)" ../an-indexer-with-a-long-name; ln -s "$(command -v cat)" ../file`);
  for (const [program, uid] of [
    ['cat', 1001],
    ['cat', 1001],
    ['md5sum', 65_534],
    [join(site.home, 'an-indexer-with-a-long-name'), 0],
    // Even a program that wrongly has a listed name sees an error, and not the end of the file.
    [join(site.home, 'file'), 0],
  ] as const) {
    expect(await run(program, [site.path('b')], { uid, env: { LC_ALL: 'C' } }), program).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('Operation not permitted'),
    });
  }
  expect((await site.sh('head -c 65536 b | md5sum; md5sum warm', { uid: 1001 })).match(/\w{32}/g)).toEqual([
    md5(files.b.subarray(0, 64 * KIB)),
    md5(files.a),
  ]);
  expect(await traffic()).toEqual(before);
  const lines = site.log().match(/.*refused to recall.*/g)!;
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    { uid: 1001, program: 'cat', path: 'b' },
    { uid: 65_534, program: 'md5sum' },
    { uid: 0, program: 'an-indexer-with' },
  ]);
  expect(await site.sh('md5sum b', { uid: 1002 })).toContain(md5(files.b));
});
