import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { directoryOf } from '../../devices/back-ends.js';
import { DirectoryLibrary } from '../../devices/directory/library.js';
import { RealShare, type ShareOptions } from '../../devices/directory/share.js';
import {
  appendText,
  blankLabels,
  CONTRACT_CARTRIDGE_BYTES,
  describeLibraryContract,
  textsOn,
} from '../support/library-contract.js';
import { scratch, until } from '../support/mount.js';

function shareAt(path: string, more: Partial<ShareOptions> = {}) {
  const share = new RealShare({ location: `file://${path}`, path, accepts: { not: [] }, ...more }, systemClock);
  onTestFinished(() => share.close());
  return share;
}

const libraryAt = (path: string, more?: Partial<ShareOptions>) =>
  new DirectoryLibrary(shareAt(path, more), { pool: 'main', cartridgeBytes: CONTRACT_CARTRIDGE_BYTES }, systemClock);

async function withText(text: string, more?: Partial<ShareOptions>) {
  const path = join(scratch(), 'pool');
  const library = libraryAt(path, more);
  await library.establish();
  const [label] = blankLabels(library);
  await appendText(library, label, text);
  return { path, library, label };
}

describeLibraryContract('a directory', async () => {
  const path = scratch();
  writeFileSync(join(path, 'pool.json'), '{"version":1,"pool":"main"}');
  return async () => libraryAt(path);
});

test('of writers in several processes that want one name, exactly one gets it, and its bytes stay', async () => {
  const path = scratch();
  const shares = [0, 1, 2].map(() => shareAt(path));
  await shares[0]!.establish('main');
  for (let round = 0; round < 40; round++) {
    const key = `claims/${String(round).padStart(16, '0')}`;
    const won = await Promise.all(shares.map((share, index) => share.create(key, [Buffer.from(`${index}`)])));
    expect(won.filter(Boolean)).toHaveLength(1);
    expect(readFileSync(join(path, key), 'utf8')).toBe(`${won.indexOf(true)}`);
  }
  expect(readdirSync(join(path, 'incoming'))).toEqual([]);
});

test.each(['toUpperCase', 'toLowerCase'] as const)(
  'a copy opens after %s on its names, with litter in it',
  async (fold) => {
    const { path, label } = await withText('one');
    const refold = (folder: string) => {
      for (const entry of readdirSync(folder, { withFileTypes: true })) {
        if (entry.isDirectory()) refold(join(folder, entry.name));
        renameSync(join(folder, entry.name), join(folder, entry.name[fold]()));
      }
      for (const name of ['.DS_Store', 'Thumbs.db', 'word.0000000000000009 (copy)', '0000000000000003.partial'])
        writeFileSync(join(folder, name), 'litter');
    };
    refold(path);
    const copy = libraryAt(path);
    await copy.refresh();
    await appendText(copy, label, 'two');
    expect([await textsOn(copy, label), await copy.lastWord(), copy.poolName]).toEqual([
      ['one', 'two'],
      undefined,
      'main',
    ]);
  },
);

test('nothing is written where the library is not, and it goes on when the library is back', async () => {
  const { path, library, label } = await withText('one');
  renameSync(path, `${path}.away`);
  for (const [prepare, finding, vacant] of [
    [() => {}, 'does not exist', true],
    [() => mkdirSync(path), 'is an empty directory', true],
    [() => writeFileSync(join(path, 'photo.jpg'), ''), 'holds other files', false],
  ] as const) {
    prepare();
    const before = existsSync(path) && readdirSync(path);
    await expect(appendText(library, label, 'two')).rejects.toMatchObject({ fault: 'unreachable' });
    await expect(library.read(0, label, 0)).rejects.toMatchObject({ fault: 'unreachable' });
    await expect(library.refresh()).rejects.toThrow(finding);
    expect([library.absence()?.vacant, existsSync(path) && readdirSync(path)]).toEqual([vacant, before]);
  }
  await expect(library.establish()).rejects.toThrow('holds other files');
  rmSync(path, { recursive: true });
  renameSync(`${path}.away`, path);
  await appendText(library, label, 'two');
  expect([await textsOn(library, label), library.absence()]).toEqual([['one', 'two'], undefined]);
});

test("another pool's disk, a newer format and a pipe in a block's place are each named", async () => {
  const { path, library, label } = await withText('one');
  await expect(libraryAt(path, { accepts: { not: ['main'] } }).refresh()).rejects.toThrow('a pool named main');
  await expect(libraryAt(path, { accepts: { only: 'usb' } }).refresh()).rejects.toThrow('a pool named main');
  const block = join(path, 'blocks', label, '0'.repeat(16));
  rmSync(block);
  execFileSync('mkfifo', [block]);
  await expect(library.read(0, label, 0)).rejects.toMatchObject({ fault: 'bad-block' });
  writeFileSync(join(path, 'pool.json'), '{"version":2}');
  await expect(library.refresh()).rejects.toThrow('format version 2');
});

test('a silent share is told of, given up and tried again, and what a dead porter left is cleared', async () => {
  const { path, library, label } = await withText('one', { patience: { tickMs: 100, giveUp: 30 } });
  const porter = execFileSync('pgrep', ['-P', `${process.pid}`, '-f', path], { encoding: 'utf8' });
  process.kill(Number(porter), 'SIGSTOP');
  const reading = expect(library.read(0, label, 0)).rejects.toMatchObject({ fault: 'unreachable' });
  await until(() => library.absence()?.message.includes('has not answered for'));
  await reading;
  writeFileSync(join(path, 'incoming', 'blocks_x_0.0123456789ab'), 'half');
  await until(() =>
    library.epoch().then(
      () => true,
      () => false,
    ),
  );
  await appendText(library, label, 'two');
  expect([await textsOn(library, label), readdirSync(join(path, 'incoming'))]).toEqual([['one', 'two'], []]);
});

test('large blocks pass whole, also when there are more than the tray has slots, and leave no memory behind', async () => {
  const trays = () =>
    readdirSync('/proc/self/fd')
      .map((fd) => `/proc/self/fd/${fd}`)
      .filter((path) => existsSync(path) && readlinkSync(path).includes('varve-tray'));
  const before = trays();
  const share = shareAt(scratch());
  await share.establish('main');
  const blocks = Array.from({ length: 10 }, (_, index) => randomBytes(index === 0 ? 9e6 : 2e5 + index));
  const keyOf = (index: number) => `blocks/S000000001-000000000000/${String(index).padStart(16, '0')}`;
  await Promise.all(
    blocks.map((block, index) => share.create(keyOf(index), [block.subarray(0, 9), block.subarray(9)])),
  );
  const [tray] = trays().filter((path) => !before.includes(path));
  expect(statSync(tray!).blocks).toBeGreaterThan(9e6 / 512);
  await until(() => statSync(tray!).blocks === 0);
  const read = await Promise.all(blocks.map((_, index) => share.get(keyOf(index))));
  expect(read.map((block, index) => block!.equals(blocks[index]!))).not.toContain(false);
  expect((await share.get(keyOf(0), 5e6))!.equals(blocks[0]!.subarray(0, 5e6))).toBe(true);
  const cutShort = share.create(keyOf(10), blocks);
  share.close();
  await expect(cutShort).rejects.toThrow('closed');
  expect(trays()).toEqual(before);
});

test('an append does not hide that its cartridge was deleted under it', async () => {
  const { path, library, label } = await withText('one');
  rmSync(join(path, 'ends'), { recursive: true });
  await appendText(library, label, 'two');
  for (const folder of ['ends', 'blocks']) rmSync(join(path, folder), { recursive: true });
  await expect(appendText(library, label, 'three')).rejects.toMatchObject({ fault: 'offline' });
  expect(library.cartridges().map((some) => some.label)).not.toContain(label);
});

test('a location is a path as people write it', () => {
  for (const [location, path] of [
    ['file:///mnt/nas/varve/', '/mnt/nas/varve'],
    ['FILE://localhost/mnt/My%20Disk/caf%C3%A9', '/mnt/My Disk/café'],
    ['file:///mnt/100% #1?', '/mnt/100% #1?'],
  ] as const) {
    expect(directoryOf('/', location)).toBe(path);
  }
  for (const wrong of ['file://nas/share', 'file://', 'file:///a%00b']) {
    expect(() => directoryOf('/', wrong)).toThrow('three slashes');
  }
});
