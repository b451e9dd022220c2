// The real commands and a real mount, with the fake in place of /dev/sg*.
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { makeStore, PROJECT, scratch, storeAt } from '../support/mount.js';
import { Operator } from '../support/scsi/operator.js';
import { serveRoom } from '../support/scsi/server.js';
import { type RoomOptions, TapeRoom } from '../support/scsi/tape-room.js';

const MIB = 2 ** 20;
const FILL = 'mkdir tree; for n in 1 2 3 4 5 6; do head -c 1500000 /dev/urandom >tree/$n; done; md5sum tree/* >"$SUMS"';
const COMPARE = 'md5sum --quiet -c "$SUMS"';

async function storeOnTape(options: RoomOptions) {
  const [room, home] = [new TapeRoom({ capacityBytes: 5 * MIB, ...options }), scratch()];
  const socket = join(home, 'bus');
  onTestFinished(await serveRoom(room, socket));
  const machine = (name: string) => ({
    // The bundle has no module that could be replaced.
    main: join(PROJECT, 'dist/cli/main.js'),
    env: {
      NODE_OPTIONS: `--import ${join(PROJECT, 'test/support/scsi/preload.js')}`,
      FAKE_TAPE_SOCKET: socket,
      VARVE_TAPE_DIR: join(home, name),
      SUMS: join(home, 'sums'),
    },
  });
  const store = await makeStore({ ...machine('first'), init: ['--library', room.location, '--segment-size', '1MiB'] });
  const elsewhere = storeAt(join(home, 'rebuilt'), join(home, 'mnt'), machine('second'));
  const written = () => room.cartridges.filter(({ usedBytes, foreign }) => usedBytes > MIB && !foreign);
  return { room, store, elsewhere, written };
}

test('a changer: migrate through kill -9, read back, repack, verify, export, drill and rebuild', async () => {
  const { room, store, elsewhere, written } = await storeOnTape({ cartridges: 8 });
  const { client } = store;
  room.put(room.borrow('tar', { barcode: 'A00000L9' }), 'slot');
  expect(await store.json('library', 'scan')).toMatchObject([{ library: room.location, slots: 12 }, {}, {}]);
  const report = await store.json('library', 'selftest', room.location, '--size', '1MiB', '--drive', 'DRIVEA1');
  expect(report).toMatchObject({ ok: true, cartridge: 'A00001L9', devices: [{ kind: 'changer' }, { kind: 'drive' }] });

  await store.mount();
  await store.sh(FILL);
  await store.sh('sync tree/*');
  let [writes, killed] = [0, Promise.resolve()];
  room.watch((_, name) => name === 'WRITE' && ++writes === 12 && (killed = store.kill()));
  await expect(client.call('move', { action: 'migrate', paths: ['tree'] })).rejects.toThrow(/daemon|closed|ended/);
  await killed;
  await store.mount();
  await client.call('move', { action: 'migrate', paths: ['tree'] });
  expect(written().length).toBeGreaterThan(1);
  const before = (await store.status()).library.bytes_read;
  await store.sh(COMPARE);
  expect((await store.status()).library.bytes_read - before).toBeGreaterThan(8 * MIB);

  const { result: repacked } = await client.call('repack', { labels: [written()[0].barcode] });
  expect(repacked).toMatchObject([{ result: 'emptied' }]);
  expect((await client.call('verify', { labels: [] })).result).toMatchObject({ badCopies: 0, problems: [] });
  const leaving = written()[1];
  await client.call('libraryMove', { labels: [leaving.barcode], exported: true });
  expect(room.placeOf(leaving)).toBe('mail');
  await client.call('libraryMove', { labels: [leaving.barcode], exported: false });
  await client.call('sync', {});
  expect((await client.call('drill', { sampleBytes: 2 * MIB })).result).toMatchObject({ ok: true, files: 6 });
  await store.unmount();

  await elsewhere.ok('rebuild', elsewhere.store, '--library', room.location);
  await elsewhere.mount();
  await elsewhere.sh(COMPARE);
  expect(room.violations).toEqual([]);
});

test('a drive alone: status asks for each cartridge, and the cartridges rebuild the store', async () => {
  const { room, store, elsewhere, written } = await storeOnTape({ alone: true, capacityBytes: 6 * MIB });
  const operator = new Operator(room);
  const requests = new Set<string>();
  let ask = async () => (await store.status()).library.needs;
  let asking = false;
  // The person looks whenever the drive is polled.
  room.watch(async (_, name) => {
    if (name !== 'TEST UNIT READY' || asking) return;
    asking = true;
    const needs = await ask().catch(() => []);
    for (const { message } of needs) requests.add(message);
    operator.serve(needs.map(({ tape }) => ({ label: tape })));
    asking = false;
  });
  operator.insert(room.borrow('tar'));

  await store.mount();
  await store.sh(FILL);
  await store.client.call('move', { action: 'migrate', paths: ['tree'] });
  await store.client.call('sync', {});
  expect([...requests][0]).toMatch(/^Write \w+ on a blank cartridge.* ejected .* a tar archive/);
  expect(written()).toHaveLength(2);
  await store.unmount();

  const labels = [...operator.labelled.keys()].join();
  const rebuild = elsewhere.script(`varve rebuild "$STORE" --library ${room.location} --cartridges ${labels}`);
  const lastRequest = () => [...rebuild.output.stderr.matchAll(/^Put cartridge (\w+).*/gm)].slice(-1);
  ask = async () => lastRequest().map(([message, tape]) => ({ message, tape, library: room.location, blank: false }));
  expect(await rebuild.done).toMatchObject({ code: 0 });
  ask = async () => (await elsewhere.status()).library.needs;
  await elsewhere.mount();
  await elsewhere.sh(COMPARE);
  expect(room.violations).toEqual([]);
});
