// Whole stores on fake tape, without a mount.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { VirtualClock } from '../../base/virtual-clock.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { openScsiLibrary, type ScsiLibrary, type ScsiSettings } from '../../devices/scsi/library/library.js';
import { rebuild } from '../../fs/recovery/rebuild.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { newIdentity, writeIdentity } from '../../hsm/identity.js';
import { mendAll } from '../../hsm/protection/mend.js';
import { Random } from '../sim/random.js';
import { usersOf } from '../support/file-system.js';
import { FileSystem, type FileSystemOptions } from '../support/inside.js';
import type { CommandName } from '../support/scsi/commands.js';
import { Operator } from '../support/scsi/operator.js';
import { TapeRoom, type RoomOptions } from '../support/scsi/tape-room.js';

const KIB = 1024;
const [FIRST, SECOND] = ['A00001L9', 'A00002L9'];
const NEVER = new AbortController().signal;

class Store {
  readonly clock = new VirtualClock(1.7e15);
  readonly room: TapeRoom;
  readonly operator: Operator;
  readonly files = new Map<string, Buffer>();
  register = new MemoryDirectory('register');
  target = [['main']];
  fs!: FileSystem;
  library!: ScsiLibrary;
  readonly #home = mkdtempSync(join(tmpdir(), 'varve-'));
  readonly #random = new Random(1);
  #mounted = false;
  #disk = this.#newDisk();

  constructor(readonly options: RoomOptions & { settings?: ScsiSettings }) {
    this.room = new TapeRoom({ capacityBytes: 2048 * KIB, cartridges: 6, ...options });
    this.operator = new Operator(this.room);
    writeIdentity(this.#disk.catalog, newIdentity());
    this.#disk.catalog.commit();
    onTestFinished(() => rmSync(this.#home, { recursive: true }));
  }

  async mount() {
    this.#disk.catalog.close();
    this.#disk.catalog = Catalog.open(this.#disk.catalog.path, { durable: false });
    this.fs = new FileSystem(await this.#open());
    this.fs.start();
    this.#mounted = true;
  }

  async unmount() {
    if (this.#mounted) await this.fs.close();
    this.#mounted = false;
    await this.library.close();
  }

  /** From the cartridges alone, on a machine that has never seen them. */
  async rebuildElsewhere(atHand?: string[]) {
    await this.unmount();
    [this.#disk, this.register] = [this.#newDisk(), new MemoryDirectory('register')];
    const options = await this.#open();
    await this.library.changer.reconsider(atHand);
    const { fs, lost, problems } = await rebuild(options);
    expect({ lost, problems }).toEqual({ lost: [], problems: [] });
    await fs.close();
    await this.library.close();
    await this.mount();
  }

  async write(count: number, prefix = 'file') {
    for (let index = 0; index < count; index++) {
      const bytes = this.#random.bytes(100 * KIB);
      this.files.set(`${prefix}-${index}`, bytes);
      await usersOf(this.fs).write(`${prefix}-${index}`, bytes);
    }
  }

  /** Resolves with how many slices stay on disk. */
  async release(thoroughly = true) {
    const { gate, evictor } = this.fs.hsm;
    const cached = () => this.fs.tables.catalog.column<number>('SELECT slice FROM cached');
    evictor.release(cached(), await (thoroughly ? gate.proveThoroughly() : gate.prove()));
    return cached().length;
  }

  async migrate() {
    await this.fs.hsm.archive.sync();
    expect(await this.release()).toBe(0);
  }

  async expectWhole() {
    const { read } = usersOf(this.fs);
    for (const [path, bytes] of this.files) expect((await read(path)).equals(bytes), path).toBe(true);
  }

  used() {
    return this.library.cartridges().flatMap(({ label, end }) => (end > 0 ? [label] : []));
  }

  /** A function that tells how often the command has been sent since. */
  count(command: CommandName) {
    let count = 0;
    this.room.watch((_, name) => (count += Number(name === command)));
    return () => count;
  }

  /** Calls `act` after the next flush, just before the command that follows it. */
  afterFlush(act: () => void) {
    let flushed = false;
    const stop = this.room.watch((_, name) => {
      if (flushed) [stop, act].forEach((step) => step());
      flushed ||= name === 'WRITE FILEMARKS';
    });
  }

  attend() {
    this.room.watch((_, name) => name === 'TEST UNIT READY' && this.operator.serve(this.library.errands()));
  }

  #newDisk() {
    const catalog = Catalog.create(join(mkdtempSync(join(this.#home, 'store-')), 'catalog.db'), SCHEMA, {
      durable: false,
    });
    const disk = { catalog, directory: new MemoryDirectory('cache') };
    onTestFinished(() => disk.catalog.close());
    return disk;
  }

  async #open(): Promise<FileSystemOptions> {
    const { clock, room, register: directory, target } = this;
    const { settings } = this.options;
    const bus = room.bus().process();
    const library = await openScsiLibrary({ bus, serial: room.serial, pool: 'main', clock, directory, settings });
    this.library = library;
    return {
      ...this.#disk,
      devices: [{ library, scheduler: new Scheduler(library, { longestWaitSeconds: 600, clock }) }],
      clock,
      log: pino({ level: 'silent' }),
      limitBytes: 2 ** 26,
      segmentBytes: 256 * KIB,
      target,
      compress: false,
      key: undefined,
      followerGraceMs: 0,
      replica: false,
      timeZone: 'UTC',
      readOnly: false,
    };
  }
}

async function withStore(options: Store['options'], story: (store: Store) => Promise<void>) {
  const store = new Store(options);
  const life = async () => {
    await store.mount();
    await story(store);
    await store.unmount();
  };
  await store.clock.run(life());
  expect(store.room.violations).toEqual([]);
}

test.each(['lto', 'tgt'] as const)("a store spans cartridges, passes over a stranger's, and rebuilds (%s)", (like) =>
  withStore({ like, settings: { cartridge_size: 2048 * KIB } }, async (store) => {
    const { room } = store;
    room.put(room.cartridge(FIRST), 'shelf').barcode = 'GONE';
    const stranger = room.put(room.borrow('tar', { barcode: FIRST }), 'slot');
    await store.write(25);
    await store.migrate();
    expect(store.used()).toEqual([SECOND, 'A00003L9']);
    // A new cartridge can take hours to load, so none is looked at before it is needed.
    expect(room.cartridges.filter(({ loads }) => loads > 0)).toHaveLength(3);
    expect(store.fs.hsm.gate.doubted()).toEqual([]);
    await store.rebuildElsewhere();
    await store.write(2, 'later');
    await store.migrate();
    await store.expectWhole();
    expect(stranger.objects).toHaveLength(4);
  }),
);

test('a rebuild does not choose between two stores that share a changer', () =>
  withStore({}, async (store) => {
    const other = new Store({ letter: 'B' });
    await other.clock.run(
      other
        .mount()
        .then(() => other.write(1))
        .then(() => other.migrate())
        .then(() => other.unmount()),
    );
    const guest = other.room.put(other.room.cartridge('B00001L9'), 'shelf');
    await store.write(25);
    await store.migrate();
    store.room.put(guest, 'slot');
    await expect(store.rebuildElsewhere()).rejects.toThrow(/several stores: .*on B00001L9.*--store-id/);
  }));

test('a drive alone asks for what it needs, and its cartridges rebuild the store', () =>
  withStore({ alone: true }, async (store) => {
    store.attend();
    await store.write(25);
    await store.migrate();
    expect(store.used()).toHaveLength(2);
    await store.rebuildElsewhere(store.used());
    await store.write(2, 'later');
    await store.migrate();
    await store.expectWhole();
  }));

test('nobody is asked for a cartridge any longer once the job is cancelled', () =>
  withStore({ alone: true }, async (store) => {
    await store.write(1);
    const job = new AbortController();
    const syncing = store.fs.hsm.archive.sync({ signal: job.signal });
    await sleep(store.clock, 60_000);
    expect(store.library.errands()).toMatchObject([{ blank: true }]);
    job.abort(new Error('cancelled'));
    await expect(syncing).rejects.toThrow(/was not put in|cancelled/);
    expect(store.library.errands()).toEqual([]);
  }));

test('one sync flushes twice, and goes back once to read what it wrote', () =>
  withStore({}, async (store) => {
    await store.write(1);
    await store.migrate();
    await store.write(12, 'more');
    const [flushes, before] = [store.count('WRITE FILEMARKS'), { ...store.library.counters }];
    await store.migrate();
    const { backwardSeeks, bytesRead } = store.library.counters;
    expect([flushes(), backwardSeeks - before.backwardSeeks]).toEqual([2, 1]);
    expect(bytesRead - before.bytesRead).toBeGreaterThan(1200 * KIB);
  }));

test('data that does not read back stays on disk, and is written again', () =>
  withStore({}, async (store) => {
    await store.write(4);
    store.afterFlush(() => store.room.cartridge(FIRST).rot(3, 5000));
    await store.migrate();
    expect(store.library.counters.bytesWritten).toBeGreaterThan(600 * KIB);
    await store.expectWhole();
  }));

test('what was not read back before an unmount is not released after it, until it has been', () =>
  withStore({}, async (store) => {
    await store.write(1);
    await store.migrate();
    await store.write(4, 'more');
    const fault = { command: 'READ', times: 1000, outcome: 'lost command' } as const;
    store.afterFlush(() => store.room.drives.forEach((drive) => drive.faults.push({ ...fault })));
    await store.fs.hsm.archive.sync();
    await store.unmount();
    for (const drive of store.room.drives) drive.faults.length = 0;
    await store.mount();
    expect(await store.release(false)).toBeGreaterThan(0);
    expect(await store.release()).toBe(0);
    expect(store.library.counters.bytesRead).toBeGreaterThan(400 * KIB);
  }));

test('with read_back off, only a checkpoint is read', () =>
  withStore({ settings: { read_back: false } }, async (store) => {
    await store.write(6);
    await store.migrate();
    expect(store.library.counters.bytesRead).toBeLessThan(100 * KIB);
  }));

test('a repack keeps the old copy until it has read the new one', () =>
  withStore({}, async (store) => {
    await store.write(4);
    await store.migrate();
    store.afterFlush(() => store.room.cartridge(SECOND).rot(3, 5000));
    expect(await store.fs.hsm.libraries.repack([FIRST], {})).toMatchObject([{ result: 'emptied' }]);
    store.room.put(store.room.cartridge(FIRST), 'shelf');
    await store.expectWhole();
  }));

test('with one drive, a repack goes by way of the cache, and does not change cartridges back and forth', () =>
  withStore({ drives: 1, capacityBytes: 8192 * KIB }, async (store) => {
    await store.write(40);
    await store.migrate();
    const { loads } = store.library.counters;
    expect(await store.fs.hsm.libraries.repack([FIRST], {})).toMatchObject([{ result: 'emptied' }]);
    expect(store.library.counters.loads - loads).toBe(1);
    store.room.put(store.room.cartridge(FIRST), 'shelf');
    expect(await store.release()).toBe(0);
    await store.expectWhole();
  }));

test('copies that are made later share their flushes, and are read back', () =>
  withStore({}, async (store) => {
    await store.write(12);
    await store.migrate();
    await store.unmount();
    store.target = [['main'], ['main']];
    await store.mount();
    const flushes = store.count('WRITE FILEMARKS');
    await mendAll(store.fs.hsm);
    expect(flushes()).toBeLessThanOrEqual(3);
    expect(store.library.counters.bytesRead).toBeGreaterThan(2400 * KIB);
    store.room.put(store.room.cartridge(FIRST), 'shelf');
    await store.expectWhole();
  }));

test('a store whose register is lost reads its cartridges again, and loses nothing', () =>
  withStore({}, async (store) => {
    await store.write(4);
    await store.migrate();
    await store.unmount();
    store.register = new MemoryDirectory('register');
    await store.mount();
    await store.write(2, 'later');
    await store.migrate();
    expect([store.used(), store.fs.hsm.gate.doubted()]).toEqual([[FIRST], []]);
    await store.expectWhole();
  }));

test("only a stranger's cartridge is erased on request, and only as it was shown", () =>
  withStore({}, async (store) => {
    const { libraries } = store.fs.hsm;
    await store.write(1);
    await store.migrate();
    const ltfs = store.room.put(store.room.borrow('ltfs'), 'slot');
    await libraries.refresh();
    await expect(libraries.examineStranger(FIRST, NEVER)).rejects.toThrow("is this store's");
    expect(await libraries.examineStranger(SECOND, NEVER)).toBeUndefined();
    const seen = await libraries.examineStranger(ltfs.barcode, NEVER);
    expect(seen?.holds).toBe('the LTFS volume A00007');
    await expect(libraries.eraseStranger(ltfs.barcode, 'other', NEVER)).rejects.toThrow('left alone');
    ltfs.foreign = false;
    await libraries.eraseStranger(ltfs.barcode, seen!.stamp, NEVER);
    expect([libraries.find(ltfs.barcode)?.usedBytes, ltfs.partitions]).toEqual([0, 1]);
  }));
