// Cold and locked buckets, with hours and months on a virtual clock.
import { expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { LibraryError } from '../../devices/library.js';
import { prune } from '../../fs/pruning/prune.js';
import { Move, type MoveRequest } from '../../fs/tiering/move.js';
import type { BucketTerms } from '../sim/admin/site/bucket.js';
import { Random } from '../sim/random.js';
import { bucketOn, DAY_MS, DEEP, HOUR_MS, virtualClock } from '../support/cold-store.js';
import { makeFileSystem } from '../support/file-system.js';
import type { FileSystemOptions } from '../support/inside.js';

const SEGMENT_BYTES = 2 ** 14;
const SEGMENTS = 40;
const OUTAGE = new LibraryError('unreachable', 'no answer');

/** It holds the file `big`, released. */
async function coldStore({
  terms = { cold: DEEP } as Omit<BucketTerms, 'clock'>,
  mirrored = false,
  segments = SEGMENTS,
  limitBytes = 2 ** 26,
} = {}) {
  const clock = virtualClock();
  const [cold, warm] = [bucketOn(clock, 'main', terms), bucketOn(clock, 'warm')];
  const devices = await Promise.all((mirrored ? [cold, warm] : [cold]).map(({ open }) => open()));
  const target = mirrored ? [['main'], ['warm']] : [['main']];
  const options: Partial<FileSystemOptions> = { clock, devices, target, segmentBytes: SEGMENT_BYTES, limitBytes };
  // The virtual clock would not wait for the threads of zstd.
  const made = await makeFileSystem({ ...options, compress: false });
  const { fs } = made;
  const moveOf = (action: MoveRequest['action'], more = {}) =>
    new Move(fs, { action, paths: [''], inOrder: false, target, ...more });
  const move = (action: MoveRequest['action'], more = {}, supervision = {}) =>
    moveOf(action, more).run({ setTotal() {}, detach() {}, ...supervision });
  const bytes = new Random(2).bytes(segments * SEGMENT_BYTES);
  await clock.run(made.write('big', bytes));
  await clock.run(move('migrate'));
  const objects = fs.tables.catalog.value('SELECT count(*) FROM segments WHERE NOT metadata') as number;
  /** How many restores long it takes. */
  const waits = async (work: Promise<unknown>) => {
    const startUs = clock.monotonicUs();
    await clock.run(work);
    return Math.floor((clock.monotonicUs() - startUs) / 1000 / DEEP.restoreMs);
  };
  const readInPieces = async () => {
    const handle = made.vfs.open(made.node('big'), 0, { uid: 0, gid: 0, pid: 1 });
    const into = Buffer.alloc(bytes.length);
    for (let at = 0; at < into.length; at += 4096) await handle.read(at, into.subarray(at, at + 4096));
    handle.close();
    expect(into.equals(bytes)).toBe(true);
  };
  const scrap = async () => {
    await clock.run(made.write('big', 'small'));
    await clock.advance(1000);
    await clock.run(prune(fs, fs.timeline.now()));
  };
  const repack = (labels: string[] = []) => clock.run(fs.hsm.libraries.repack(labels, {}));
  return {
    ...made,
    hsm: fs.hsm,
    clock,
    cold,
    warm,
    devices,
    objects,
    move,
    moveOf,
    waits,
    readInPieces,
    scrap,
    repack,
  };
}

type Store = Awaited<ReturnType<typeof coldStore>>;

test.each<[string, (store: Store) => Promise<unknown>]>([
  ['a recall', ({ move }) => move('recall')],
  ['a pin', ({ move }) => move('pin')],
  ['a read of one file', ({ readInPieces }) => readInPieces()],
  [
    'two recalls and a read at once',
    (store) => Promise.all([store.move('recall'), store.move('recall'), store.readInPieces()]),
  ],
  [
    'verify',
    async ({ hsm }) => expect(await hsm.libraries.verify([])).toMatchObject({ badCopies: 0, unreadCopies: 0 }),
  ],
  ['a repack', ({ hsm }) => hsm.libraries.repack(hsm.map.labels(), {})],
])('%s waits once, asks for each object once, and polls little', async (_, job) => {
  const store = await coldStore();
  const { requests } = store.cold;
  expect([store.objects >= SEGMENTS, requests.restore]).toEqual([true, 0]);
  expect(await store.waits(job(store))).toBe(1);
  expect(requests.restore).toBe(store.objects);
  expect(requests.stat).toBeLessThan(4 * store.objects + 700);
});

test('copies that only a cold pool can give are made after one wait', async () => {
  const { hsm, cold, warm, waits, objects } = await coldStore({ mirrored: true, segments: 70 });
  const lost = hsm.map.labels().filter((label) => hsm.cartridges.find(label)!.pool === 'warm');
  for (const copy of lost.flatMap((label) => hsm.map.copiesOn(label))) hsm.reader.judge(copy, 0);
  warm.medium.replace(new Map([...warm.medium.contents()].filter(([key]) => !/^(blocks|ends)/.test(key))));
  expect(await waits(hsm.libraries.refresh().then(() => hsm.copies.mend(undefined)))).toBe(1);
  expect(cold.requests.restore).toBe(objects);
});

test('a recall in order of more than the cache holds waits once', async () => {
  const store = await coldStore({ limitBytes: 24 * SEGMENT_BYTES });
  const primed = new Promise<void>((detach) => void store.move('recall', { inOrder: true }, { detach }));
  expect(await store.waits(primed.then(store.readInPieces))).toBe(1);
  expect(store.cold.requests.restore).toBe(store.objects);
});

test('a plan gives the bytes, the requests and the wait, and starts nothing', async () => {
  const { moveOf, clock, cold, objects } = await coldStore();
  const { charges, seconds } = await clock.run(moveOf('recall').plan());
  expect(charges).toMatchObject({ restores: objects, requests: 5 * objects, restoreSeconds: 12 * 3600 });
  expect(charges!.restoreBytes).toBeGreaterThanOrEqual(SEGMENTS * SEGMENT_BYTES);
  expect([seconds >= 12 * 3600, cold.requests.restore]).toEqual([true, 0]);
});

test('a restored copy is used while it lasts, and asked for again once it has expired', async () => {
  const { move, clock, waits, cold, objects, readInPieces } = await coldStore();
  await clock.run(move('recall').then(() => move('release')));
  expect(await waits(readInPieces().then(() => move('release')))).toBe(0);
  await clock.advance(2 * DAY_MS);
  expect(await waits(readInPieces())).toBe(1);
  expect(cold.requests.restore).toBe(2 * objects);
});

test('a wait outlasts an outage in which the restored copies come and expire', async () => {
  const { move, clock, cold, objects } = await coldStore();
  const recall = move('recall');
  await clock.advance(HOUR_MS);
  cold.medium.failure = OUTAGE;
  await clock.advance(2 * DAY_MS);
  cold.medium.failure = undefined;
  const startUs = clock.monotonicUs();
  expect(await clock.run(recall)).toMatchObject({ files: 1, failed: 0 });
  expect(cold.requests.restore).toBe(2 * objects);
  expect((clock.monotonicUs() - startUs) / 1000).toBeLessThan(DEEP.restoreMs + HOUR_MS / 4);
});

test('a recall that is cancelled stops polling, and the next asks for nothing twice', async () => {
  const { move, clock, cold, devices, objects } = await coldStore();
  const cancel = new AbortController();
  const cancelled = expect(move('recall', {}, { signal: cancel.signal })).rejects.toThrow('enough');
  await clock.advance(HOUR_MS);
  const restores = devices[0].library.restores!();
  expect(restores.map(({ expectedSeconds }) => Math.round(expectedSeconds / 3600))).toEqual(Array(objects).fill(11));
  cancel.abort(new Error('enough'));
  await cancelled;
  const before = cold.total();
  await clock.advance(HOUR_MS);
  expect([cold.total(), devices[0].library.restores!()]).toEqual([before, []]);
  await clock.run(move('recall'));
  expect(cold.requests.restore).toBe(objects);
});

test('archiving goes on while a repack waits for restores', async () => {
  const { hsm, clock, write, waits } = await coldStore();
  const repacking = hsm.libraries.repack(hsm.map.labels(), {});
  await clock.advance(HOUR_MS);
  await write('new', 'text');
  expect(await waits(hsm.archive.sync())).toBe(0);
  await clock.run(repacking);
});

test('a warm copy is preferred, also before its library has answered', async () => {
  const { hsm, cold, warm, devices, waits, readInPieces, clock } = await coldStore({ mirrored: true });
  const fresh = await warm.open();
  const refresh = fresh.library.refresh.bind(fresh.library);
  fresh.library.refresh = () => sleep(clock, 5000).then(refresh);
  const [old] = devices.splice(1, 1, fresh);
  hsm.cartridges.noteDevices([old], [fresh]);
  const before = cold.requests.get;
  expect(await waits(readInPieces())).toBe(0);
  expect(cold.requests).toMatchObject({ get: before, restore: 0 });
});

test('a warm copy that comes back ends the wait for a restore', async () => {
  const { hsm, cold, warm, waits, move, clock, objects } = await coldStore({ mirrored: true });
  warm.medium.failure = OUTAGE;
  const recall = move('recall');
  await expect(clock.run(hsm.libraries.refresh())).rejects.toThrow('no answer');
  await clock.advance(HOUR_MS);
  expect(cold.requests.restore).toBe(objects);
  warm.medium.failure = undefined;
  expect(await waits(hsm.libraries.refresh().then(() => recall))).toBe(0);
  expect(await recall).toMatchObject({ files: 1, failed: 0 });
});

// The bucket throws if a block is deleted too early.
test("nothing is repacked or erased within its minimum billed time, whatever this machine's clock says", async () => {
  const { hsm, clock, cold, scrap, repack } = await coldStore();
  await scrap();
  clock.jump(400 * DAY_MS);
  const spared = await repack();
  expect(new Set(spared.map(({ result, note }) => `${result}: ${note}`))).toContain(
    'kept: DEEP_ARCHIVE has a minimum billed time, of which 180d is left.',
  );
  const [named, ...others] = spared.filter(({ result }) => result === 'kept').map(({ label }) => label);
  expect(await repack([named])).toMatchObject([{ result: 'emptied', note: expect.stringContaining('180d') }]);
  const before = cold.total();
  await clock.run(hsm.gate.eraseDue());
  expect(cold.total()).toBe(before);

  await clock.advance(181 * DAY_MS);
  await clock.run(hsm.gate.eraseDue());
  expect(hsm.libraries.find(named)).toBeUndefined();
  await repack();
  expect(others.filter((label) => hsm.libraries.find(label))).toEqual([]);
});

test('a locked cartridge stays whole, and is erased when its lock ends', async () => {
  const { hsm, clock, cold, scrap, repack } = await coldStore({ terms: { lockMs: HOUR_MS } });
  const blocks = () => [...cold.medium.contents().keys()].filter((key) => key.startsWith('blocks/'));
  const old = blocks();
  await scrap();
  const outcomes = await repack();
  expect(new Set(outcomes.map(({ result }) => result))).toEqual(new Set(['emptied']));
  expect(outcomes[0].note).toContain('Object Lock');
  expect(blocks()).toEqual(expect.arrayContaining(old));
  await clock.advance(HOUR_MS + 60_000);
  await clock.run(hsm.gate.eraseDue());
  expect([outcomes.filter(({ label }) => hsm.libraries.find(label)), hsm.libraries.retained().size]).toEqual([[], 0]);
});
