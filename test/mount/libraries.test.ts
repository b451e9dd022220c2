// Libraries that are new, absent or another store's, a key file that changes, and what `verify` counts.
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { makeStore, mounted, scratch, storeAt, until, type Store } from '../support/mount.js';

const SMALL = ['--tapes', '6', '--tape-size', '8MiB', '--segment-size', '256KiB'];
const attention = async (v: Store) => (await v.status()).attention.join('\n');
const sync = (v: Store) => v.client.call('sync', {});
const contents = (place: string) =>
  readdirSync(place).map((name) => [name, /\.(json|tape)$/.test(name) && readFileSync(join(place, name), 'latin1')]);

function otherDisk() {
  const place = mkdtempSync('/dev/shm/varve-');
  onTestFinished(() => rmSync(place, { recursive: true, force: true }));
  return place;
}

function mirrorAt(v: Store, place: string) {
  const path = join(v.store, 'varve.toml');
  const text = readFileSync(path, 'utf8').replace(/^# mirrors = .*$/m, 'mirrors = ["off"]');
  writeFileSync(path, `${text}\n[pools.off]\nlibrary = "${place}"\n`);
}

test('an empty directory becomes the library of its pool, and that mirror rebuilds alone', async () => {
  const [v, place] = [await mounted({ init: SMALL }), otherDisk()];
  await v.sh('echo old > old; varve migrate .');
  await v.unmount();
  mkdirSync(join(place, 'lost+found'));
  mirrorAt(v, place);
  await v.mount();
  expect(await attention(v)).toMatch(/is an empty directory.*varve library add/);
  const first = contents(join(v.store, 'library'));
  await v.sh('echo new > new');
  await expect(sync(v)).rejects.toThrow('is an empty directory');
  expect(contents(join(v.store, 'library'))).toEqual(first);

  const made = await v.json('library', 'add', v.mnt, '--pool', 'off', '--tapes', '3');
  expect(made).toMatchObject({ library: place, new_library: true });
  const more = await v.client.call('libraryAdd', { pool: 'off', count: 1 });
  expect(readdirSync(place)).toEqual(
    expect.arrayContaining([...made.added, ...more.added].map((label) => `${label}.tape`)),
  );
  await sync(v);
  expect(await v.status()).toMatchObject({ attention: [], protection: { survives_library_loss: true } });
  await v.unmount();

  rmSync(v.store, { recursive: true });
  const rebuilt = storeAt(join(v.home, 'rebuilt'), v.mnt);
  await rebuilt.ok('rebuild', rebuilt.store, '--library', place);
  await rebuilt.mount();
  expect(await rebuilt.sh('cat old new; echo later > later; varve sync . > /dev/null')).toBe('old\nnew\n');
});

test.each(['this release', 'release 0.1.0'])(
  "another store's library, made by %s, is named and left alone",
  async (by) => {
    const [v, other] = await Promise.all([makeStore({ init: SMALL }), makeStore({ init: SMALL })]);
    const place = join(other.store, 'library');
    const manifest = join(place, 'library.json');
    if (by !== 'this release') writeFileSync(manifest, readFileSync(manifest, 'utf8').replace(/"store": "\w+",/, ''));
    const before = contents(place);
    mirrorAt(v, place);
    await v.mount();
    await v.sh('echo mine > mine');
    const refusal = `${place} holds another store`;
    await expect(sync(v)).rejects.toThrow(refusal);
    await expect(v.client.call('libraryAdd', { pool: 'off', count: 1 })).rejects.toThrow(refusal);
    expect(await v.status()).toMatchObject({ read_only: false, attention: [expect.stringContaining(refusal)] });
    await v.unmount();
    expect(contents(place)).toEqual(before);
  },
);

test.each(['gone', 'an empty mount point'])('a store works from its cache while its library is %s', async (how) => {
  const place = join(otherDisk(), 'library');
  const v = await mounted({ init: [...SMALL, '--library', place] });
  await v.sh('echo far > far; varve migrate .; echo near > near; varve sync .');
  const takeAway = () => {
    renameSync(place, `${place}.away`);
    if (how !== 'gone') mkdirSync(place);
  };
  const isUntouched = () => (how === 'gone' ? !existsSync(place) : readdirSync(place).length === 0);
  const bringBack = () => renameSync(`${place}.away`, place);
  await v.unmount();
  takeAway();
  await v.mount();
  expect(
    await v.sh('cat near; echo new > new; fails cat far; fails varve release near; fails varve library add .'),
  ).toMatch(/^near\n/);
  await expect(sync(v)).rejects.toThrow(place);
  expect(await v.status()).toMatchObject({
    read_only: false,
    attention: [expect.stringContaining(`The library ${place}`)],
    protection: { lost_files: 0, survives_disk_loss: false },
  });
  expect(isUntouched()).toBe(true);

  bringBack();
  expect(await v.sh('cat far; varve sync . > /dev/null')).toBe('far\n');
  expect(await v.status()).toMatchObject({ attention: [], protection: { survives_disk_loss: true } });

  takeAway();
  await v.sh('echo last > last; fails varve release near; cat near');
  await expect(sync(v)).rejects.toThrow(place);
  expect(await v.status()).toMatchObject({
    attention: [expect.stringContaining(place)],
    protection: { lost_files: 0 },
  });
  expect(isUntouched()).toBe(true);
  bringBack();
  await sync(v);
  await v.check();
});

test('a library that is lost for good is replaced, and filled from the other', async () => {
  const [v, place] = [await makeStore({ init: SMALL }), otherDisk()];
  mirrorAt(v, place);
  await v.mount();
  await v.sh('varve library add . --pool off --tapes 3; echo kept > kept; varve migrate .');
  await v.unmount();
  for (const name of readdirSync(place)) rmSync(join(place, name), { recursive: true });
  await v.mount();
  await expect(v.client.call('libraryAdd', { pool: 'off', count: 3 })).rejects.toThrow('--new-library');
  await v.ok('library', 'add', v.mnt, '--pool', 'off', '--tapes', '3', '--new-library');
  await sync(v);
  expect(await v.json('drill', v.mnt, '--pool', 'off')).toMatchObject({ ok: true, files: 1, sampled_bytes: 5 });
  await until(async () => (await attention(v)) === '');
});

test('status and the drill notice a key file that has changed or gone', async () => {
  const key = join(scratch(), 'key');
  writeFileSync(key, 'the right key, 0123456789');
  const v = await mounted({ init: [...SMALL, '--library', join(otherDisk(), 'library'), '--key-file', key] });
  await v.sh('echo secret > f');
  await sync(v);
  const drill = async () => (await v.client.call('drill', { sampleBytes: 1000 })).result;
  for (const spoil of [() => writeFileSync(key, 'another key, 0123456789'), () => rmSync(key)]) {
    spoil();
    const { attention, protection } = await v.status();
    expect([attention[0], protection.survives_disk_loss]).toEqual([expect.stringContaining(`${key} no longer`), false]);
    expect(await drill()).toMatchObject({ ok: false, problems: [attention[0]] });
  }
  writeFileSync(key, 'the right key, 0123456789');
  expect(await drill()).toMatchObject({ ok: true });
  expect(await v.status()).toMatchObject({ attention: [], protection: { survives_disk_loss: true } });
});

test('verify counts good, damaged and missing copies apart', async () => {
  const v = await mounted({ init: [...SMALL, '--copies', '2'] });
  await v.sh('echo data > f');
  await sync(v);
  const clean = await v.json('verify', v.mnt);
  const half = clean.copies_read / 2;
  expect(clean).toMatchObject({ good_copies: 2 * half, bad_copies: 0, missing_copies: 0, unread_copies: 0 });
  const [one, other] = (await v.json('state', v.path('f')))[0].tapes.map((label: string) =>
    join(v.store, 'library', `${label}.tape`),
  );
  copyFileSync(one, other);
  expect(await v.ok('verify', v.mnt)).toBe(
    `Read ${half} copies: ${half} good, 0 bad. Missing cartridges hold another ${half} copies. ` +
      `Made the copies that ${half} segments lacked.\n`,
  );
});
