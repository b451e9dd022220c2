// Heads, and the sharing of the cache among users, on the simulated machine.
import { constants } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../base/waiting.js';
import { check } from '../../fs/check/check.js';
import type { Origin } from '../../fs/posix/reader.js';
import { move } from '../../fs/policy/moves.js';
import { Move, type MoveAction } from '../../fs/tiering/move.js';
import { logFileName } from '../../hsm/log/frame.js';
import { CALLER } from '../sim/observe.js';
import { assertHeadsAddUp, HEAD_ONLY, REFUSED } from './peek.js';
import { KIB, Store } from '../sim/store.js';

const HEAD = 8 * KIB;

function command(store: Store, action: MoveAction, ...paths: string[]) {
  const request = { action, paths, inOrder: false, target: [['main']] };
  return store.run(new Move(store.fs, request).run({ setTotal() {}, detach() {} }));
}

function open(store: Store, path: string) {
  return store.vfs.open(store.node(path), constants.O_RDONLY, CALLER);
}

async function readAs(store: Store, origin: Origin, path: string, length: number, offset = 0) {
  const [handle, into] = [open(store, path), Buffer.alloc(length)];
  try {
    return into.subarray(0, await store.run(Promise.resolve(handle.read(offset, into, undefined, origin))));
  } finally {
    handle.close();
  }
}

/** The files whose first bytes cannot be read without the archive. It throws if any has the wrong ones. */
async function headless(store: Store, files: ReadonlyMap<string, Buffer>) {
  const lacking: string[] = [];
  for (const [path, bytes] of files) {
    const head = await readAs(store, REFUSED, path, HEAD).catch((error: { code?: string }) => {
      if (error.code !== 'EPERM') throw error;
      lacking.push(path);
    });
    if (head && !head.equals(bytes.subarray(0, HEAD))) throw new Error(`${path} has the wrong head.`);
  }
  return lacking;
}

function cacheHolds(store: Store, bytes: Buffer) {
  const { directory } = store.fs.options;
  return directory.list().some((name) => {
    const [file, content] = [directory.open(name), Buffer.alloc(directory.sizeOf(name)!)];
    file.readNow(content, 0);
    file.close();
    return content.includes(bytes);
  });
}

describe('heads', () => {
  test.each(['a command', 'a rule', 'a full cache'])('%s keeps them, within the limit', async (way) => {
    const limitBytes = 1024 * KIB;
    const store = await Store.make({ keepHeadBytes: HEAD, limitBytes });
    const files = await store.fill('photos', 24, 36 * KIB);
    let peakBytes = 0;
    store.hsm.journal.on('save', () => (peakBytes = Math.max(peakBytes, store.hsm.space.usedBytes)));
    if (way === 'a command') await command(store, 'migrate', 'photos');
    if (way === 'a full cache') await store.write('large', 2 * limitBytes);
    if (way === 'a rule') {
      const inodes = [...files.keys()].map((path) => store.fs.present.view.inode(store.node(path).ino)!);
      const groups = [inodes.map(({ ino, bornUs }) => [ino, bornUs] as const)];
      await store.run(move(store.fs, { rule: 'all', bytes: 0, action: 'migrate', groups }));
    }
    expect(peakBytes).toBeLessThanOrEqual(limitBytes + 64 * KIB);
    await store.remount();
    expect(new Set([...files.keys()].map((path) => store.stateOf(path)))).toEqual(new Set(['released']));
    expect(await headless(store, files)).toEqual([]);
    expect(await store.problems()).toEqual([]);
    expect(await store.unreadable(files)).toEqual([]);
  });

  test('no power cut leaves a file released without its head', async () => {
    let cuts = 0;
    for (let struck = true; struck; cuts++) {
      const store = await Store.make({ keepHeadBytes: HEAD }, cuts + 1);
      const files = await store.fill('photos', 6, 20 * KIB);
      await command(store, 'archive', 'photos');
      store.power.fault = { kind: 'stop', steps: cuts };
      await command(store, 'release', 'photos').catch((error: unknown) => {
        if (!store.power.off) throw error;
      });
      struck = store.power.off;
      store.cutPower();
      await store.boot();
      store.fs.start();
      expect(await headless(store, files)).toEqual([]);
      assertHeadsAddUp(store.fs);
    }
    expect(cuts).toBeGreaterThan(5);
  });

  test('they take a quarter of the cache at most, and those of deleted files make way', async () => {
    const store = await Store.make({ keepHeadBytes: HEAD, limitBytes: 512 * KIB });
    const old = await store.fill('old', 20, 10 * KIB);
    await command(store, 'migrate', 'old');
    expect(await headless(store, old)).toHaveLength(5);
    await store.remove('old');
    const young = await store.fill('young', 12, 10 * KIB);
    await command(store, 'migrate', 'young');
    expect(await headless(store, young)).toEqual([]);
    assertHeadsAddUp(store.fs);

    Object.assign(store.fs.options, { keepHeadBytes: 0 });
    await store.run(store.hsm.cache.compact());
    expect(store.hsm.cache.usedBytes).toBe(0);
  });

  test('they give way to a writer for whom there is no other room, and a recall leaves room for them', async () => {
    const store = await Store.make({ keepHeadBytes: HEAD, limitBytes: 1024 * KIB, tapes: 3, tapeBytes: 512 * KIB });
    const files = await store.fill('photos', 30, 22 * KIB);
    await command(store, 'migrate', 'photos');
    await expect(command(store, 'recall', 'photos')).rejects.toThrow(/the cache has room for/);
    expect(await headless(store, files)).toEqual([]);
    await expect(store.write('endless', 4096 * KIB)).rejects.toMatchObject({ code: 'ENOSPC' });
    expect(store.hsm.heads.bytes).toBe(0);
    expect(await store.unreadable(files)).toEqual([]);
  });

  test('a damaged one is reported, never returned, and replaced from the archive', async () => {
    const store = await Store.make({ keepHeadBytes: HEAD });
    const bytes = await store.write('photo', 30 * KIB);
    await command(store, 'migrate', 'photo');
    const { file, offset } = store.hsm.slices.headOf(store.slicesOf('photo')[0]!)!.disk!;
    await store.remount(() => {
      const log = store.fs.options.directory.open(logFileName(file), 'write');
      log.writeNow([Buffer.of(~bytes[100]!)], offset + 100);
      log.close();
    });
    expect(await store.problems()).toEqual([expect.stringMatching(/^photo: its head in cache segment .* is bad/)]);
    expect(await readAs(store, { ...REFUSED, uid: 0 }, 'photo', 200)).toEqual(bytes.subarray(0, 200));
    expect(await store.problems()).toEqual([]);
  });

  test('one goes with its slice, bytes and all, and history gets none', async () => {
    const store = await Store.make({ keepHeadBytes: HEAD });
    const [past, secret] = [await store.write('secret', 30 * KIB), await store.write('secret', 30 * KIB)];
    const others = await store.fill('others', 2, 30 * KIB);
    await command(store, 'migrate', '');
    expect([past, secret].map((bytes) => cacheHolds(store, bytes.subarray(0, 64)))).toEqual([false, true]);
    await store.remove('secret');
    await store.prune();
    await store.run(store.hsm.cache.compact());
    expect(cacheHolds(store, secret.subarray(0, 64))).toBe(false);
    expect(await headless(store, others)).toEqual([]);
    expect(await store.problems()).toEqual([]);
  });

  test('a read is short only for a listed program, from the start, and past the page cache', async () => {
    const store = await Store.make({ keepHeadBytes: HEAD });
    const bytes = await store.write('photo', 30 * KIB);
    await command(store, 'migrate', 'photo');
    expect(await readAs(store, HEAD_ONLY, 'photo', 64 * KIB)).toEqual(bytes.subarray(0, HEAD));
    expect(await readAs(store, { ...HEAD_ONLY, uid: REFUSED.uid }, 'photo', 64 * KIB)).toEqual(bytes.subarray(0, HEAD));
    expect((await store.run(check(store.fs))).bytesChecked).toBe(HEAD);
    for (const [origin, offset] of [
      [HEAD_ONLY, 100],
      [HEAD_ONLY, HEAD],
      [{ ...HEAD_ONLY, kind: 'page' }, 0],
      [{ uid: 0, pid: 0, kind: 'ahead' }, 0],
      [REFUSED, 0],
    ] as const) {
      await expect(readAs(store, origin, 'photo', 64 * KIB, offset)).rejects.toMatchObject({ code: 'EPERM' });
    }
    expect(store.stateOf('photo')).toBe('released');
    expect((await readAs(store, { ...REFUSED, uid: 0 }, 'photo', 64 * KIB)).equals(bytes)).toBe(true);
  });

  test.each([
    ['reads of heads', { ...REFUSED, uid: 0 }, 2 * HEAD],
    ['a listed program', HEAD_ONLY, 64 * KIB],
    ['a refused user', REFUSED, 64 * KIB],
  ])('%s start no read-ahead from a segment that is on disk', async (_, origin, length) => {
    const store = await Store.make({ keepHeadBytes: 2 * HEAD });
    const files = await store.fill('photos', 12, 18 * KIB);
    await command(store, 'migrate', 'photos');
    await readAs(store, { ...REFUSED, uid: 0 }, 'photos/0', 10, 17 * KIB);
    await store.run(store.hsm.journal.sync());
    const { blocksRead } = store.robot.counters;
    for (const path of [...files.keys()].slice(0, 2)) await readAs(store, origin, path, length);
    await store.run(store.hsm.journal.commitCatalog());
    expect([store.robot.counters.blocksRead, store.fs.options.devices[0]!.scheduler.waiting()]).toEqual([
      blocksRead,
      [],
    ]);
  });
});

test('recalls in order whose readers never come give way to a recall and a pin', async () => {
  const store = await Store.make({ limitBytes: 1024 * KIB });
  const idle = await store.fill('idle', 40, 50 * KIB);
  const wanted = new Map([
    ...(await store.fill('recalled', 6, 50 * KIB)),
    ...(await store.fill('pinned', 6, 50 * KIB)),
  ]);
  await command(store, 'migrate', '');
  const slices = [...idle.keys()].map((path) => store.slicesOf(path));
  const abort = new AbortController();
  const jobs: Promise<unknown>[] = [];
  for (let first = 0; first < 40; first += 5) {
    const primed = deferred();
    const order = [...slices.slice(first), ...slices.slice(0, first)].flat();
    jobs.push(store.hsm.cache.recallAhead(order, { signal: abort.signal, onPrimed: primed.resolve }));
    await store.run(primed.promise);
  }
  expect(await command(store, 'pin', 'pinned')).toMatchObject({ files: 6, failures: [] });
  expect(await command(store, 'recall', 'recalled')).toMatchObject({ files: 6, failures: [] });
  expect(new Set([...wanted.keys()].map((path) => store.stateOf(path)))).toEqual(new Set(['archived']));
  abort.abort();
  await store.run(Promise.allSettled(jobs));
  expect(store.hsm.evictor.heldAhead.size).toBe(0);
  expect(await store.unreadable(idle)).toEqual([]);
});

describe('a sweep through twice as much as the cache holds', () => {
  test.each([
    ['spares what another user wrote', 'written', 8, 1001, 0],
    ['spares what another user recalled and read once', 'recalled', 4, 1001, 0],
    ["pushes out its own user's", 'written', 8, 0, 8],
  ])('%s', async (_, how, count, sweeper, pushedOut) => {
    const store = await Store.make({ limitBytes: 1024 * KIB });
    const readAll = async (uid: number, files: Map<string, Buffer>) => {
      for (const path of files.keys()) await readAs(store, { uid, pid: 0, kind: 'process' }, path, 50 * KIB);
    };
    const tree = await store.fill('tree', 40, 50 * KIB);
    await command(store, 'migrate', 'tree');
    const working = await store.fill('working', count, 50 * KIB);
    await command(store, how === 'written' ? 'archive' : 'migrate', 'working');
    if (how === 'recalled') await readAll(1000, working);
    await readAll(sweeper, tree);
    expect([...working.keys()].filter((path) => store.stateOf(path) !== 'archived')).toHaveLength(pushedOut);
  });
});
