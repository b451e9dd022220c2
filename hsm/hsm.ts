import type { Logger } from 'pino';
import type { Catalog } from '../devices/catalog/catalog.js';
import type { Clock } from '../base/clock.js';
import type { Directory } from '../devices/disk/directory.js';
import type { Volumes } from '../devices/volume/volume.js';
import type { Advisor } from './advisor.js';
import { ArchiveMap } from './archive/archive-map.js';
import { Archive } from './archive/archive.js';
import { Archiver } from './archive/writing/archiver.js';
import { Cartridges, closeDevices, type Device } from './archive/cartridges.js';
import type { ArchiveKey } from './archive/format/cipher.js';
import { Recaller } from './archive/recall/recaller.js';
import { SegmentReader } from './archive/recall/segment-reader.js';
import { SegmentWriter } from './archive/writing/segment-writer.js';
import { Shipper } from './archive/metadata/shipper.js';
import { Cleaner } from './cache/cleaner.js';
import { Disk } from './cache/disk.js';
import { Evictor } from './cache/evictor.js';
import { CacheFiles } from './cache/files.js';
import { Heat } from './cache/heat.js';
import { Space } from './cache/space.js';
import { runningSums, wholeSum } from './checksum.js';
import { Gate } from './gate/gate.js';
import { Ledger } from './gate/ledger.js';
import { SeenTime } from './gate/seen-time.js';
import { keepStrangers } from './gate/torn-tail.js';
import { readIdentity, type Identity } from './identity.js';
import { segmentName } from './log/frame.js';
import { Journal } from './log/journal.js';
import type { Op } from './log/op.js';
import type { Recovery } from './log/recovery.js';
import { defineHsmOps, type HsmOp, type Target } from './ops.js';
import { Protection } from './protection/protection.js';
import { LibraryRoom } from './room/library-room.js';
import { Room } from './room/room.js';
import { Watch } from './room/watch.js';
import type { SharedTables } from './schema.js';
import { SliceMap, type Slice } from './slice-map.js';

export interface HsmOptions {
  readonly catalog: Catalog;
  /** The cache directory. */
  readonly directory: Directory;
  readonly devices: readonly Device[];
  /** The real disks under all of these, with their reserves. */
  readonly volumes?: Volumes | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  readonly limitBytes: number;
  readonly segmentBytes: number;
  /** Where copies go unless a request says otherwise. */
  readonly target: Target;
  readonly compress: boolean;
  readonly key: ArchiveKey | undefined;
  readonly followerGraceMs: number;
  /** This store only takes in what a writer put in the archive. */
  readonly replica: boolean;
}

const LARGEST_SLICE_BYTES = 2 ** 20;

/** Where bytes live: the log, the cache and the archive, put together. */
export class Hsm {
  readonly identity: Identity;
  readonly journal: Journal;
  readonly files: CacheFiles;
  readonly map: ArchiveMap;
  readonly slices: SliceMap;
  readonly ledger: Ledger;
  readonly gate: Gate;
  readonly cartridges: Cartridges;
  readonly disk: Disk;
  readonly evictor: Evictor;
  readonly room: Room;
  readonly libraryRoom: LibraryRoom;
  readonly watch: Watch;
  readonly space: Space;
  readonly writer: SegmentWriter;
  readonly reader: SegmentReader;
  readonly archiver: Archiver;
  readonly shipper: Shipper;
  readonly recaller: Recaller;
  readonly heat: Heat;
  readonly protection: Protection;
  readonly seenTime: SeenTime;
  readonly archive = new Archive(this);
  /** Told the id of each slice that a program reads. */
  readonly readWatchers = new Set<(slice: number) => void>();
  readonly maxSliceBytes: number;

  constructor(
    readonly options: HsmOptions,
    readonly tables: SharedTables,
    readonly advisor: Advisor,
  ) {
    const { catalog, directory, clock, log, segmentBytes, key } = options;
    const identity = (this.identity = readIdentity(catalog));
    const { store } = identity;
    const files = (this.files = new CacheFiles(catalog, directory));
    const room = (this.room = new Room(options));
    const onGrowth = (id: number, size: number): void => files.resize(id, size);
    const journal = (this.journal = new Journal({ ...options, store, room, onGrowth }));
    this.seenTime = new SeenTime(journal);
    const map = (this.map = new ArchiveMap(catalog));
    const heat = (this.heat = new Heat(clock));
    const slices = (this.slices = new SliceMap(catalog, files, map, heat));
    this.ledger = new Ledger(catalog, journal);
    const gate = (this.gate = new Gate(this));
    const cartridges = (this.cartridges = new Cartridges(options.devices, map, this.ledger));
    const disk = (this.disk = new Disk(journal, files, slices, cartridges, log));
    const cleaner = new Cleaner(journal, files, slices, disk, room, clock, segmentBytes);
    this.evictor = new Evictor(journal, files, slices, gate, cleaner, advisor, clock);
    this.libraryRoom = new LibraryRoom(room, files, cartridges, map, options.target);
    this.watch = new Watch(journal, files, room, this.libraryRoom, options);
    this.space = new Space(journal, files, this.evictor, this.watch, {
      ...options,
      archiveColdest: (bytes, signal) => this.archive.coldest(bytes, signal),
    });
    this.writer = new SegmentWriter(journal, catalog, map, cartridges, gate, this.libraryRoom);
    this.reader = new SegmentReader(journal, slices, map, cartridges, { store, key }, log);
    this.archiver = new Archiver(journal, map, this.writer, identity, clock, options);
    this.shipper = new Shipper(journal, map, cartridges, this.writer, this.reader, gate, {
      ...options,
      identity,
      tables,
    });
    this.recaller = new Recaller(slices, map, cartridges, this.reader, disk, this.space, options);
    this.protection = new Protection(this);
    this.maxSliceBytes = Math.min(LARGEST_SLICE_BYTES, Math.floor(segmentBytes / 4));

    defineHsmOps(journal.ops, catalog, slices, map);
    journal.on('save', () => [files, slices, map].forEach((part) => part.save()));
    journal.on('reload', () => [slices, map].forEach((part) => part.reload()));
    journal.on('reload', () => this.recaller.dropOverflow());
    journal.on('readOnly', () => this.space.wake());
    journal.on('committed', () => {
      files.removeEmpty(journal.writer.position, journal.lastRecordUs);
      this.watch.afterCommit();
      this.space.wake();
    });
  }

  /** Recovers from the log and opens it for writing. */
  start(): Recovery {
    const recovery = this.journal.rollForward();
    keepStrangers(this.options, recovery, this.files.all());
    const short = this.files.survey();
    this.journal.start(recovery);
    for (const { id, size, live } of short) {
      if (live === 0) continue;
      this.options.log.error({ segment: segmentName(id) }, 'a cache segment is missing or truncated');
      const inFile = this.slices.inFile(id).flatMap((slice) => this.slices.get(slice) ?? []);
      this.disk.writeOff(inFile.filter(({ disk }) => disk!.offset + disk!.length > size));
    }
    if (recovery.damage) this.options.log.error({ cause: recovery.damage }, 'the log is damaged');
    return recovery;
  }

  /** Stores bytes as a new slice, in one record with the ops that refer to it. */
  write(bytes: Buffer, opsFor: (slice: number) => readonly Op[], uid: number, timeUs: number): void {
    const id = this.slices.nextId;
    const sums = runningSums(bytes);
    const place = (file: number, offset: number): HsmOp[] => [['place', id, file, offset, bytes.length, sums, 1]];
    this.journal.commitData(bytes, place, false);
    this.journal.commit([['slice', id, bytes.length, wholeSum(sums)] satisfies HsmOp, ...opsFor(id)], uid, timeUs);
  }

  /**
   * Fills `into` from byte `start` of a slice, at once if the cache has it. False means that the slice was forgotten
   * while the read waited.
   */
  read(id: number, start: number, into: Buffer, signal?: () => AbortSignal): boolean | Promise<boolean> {
    const slice = this.slices.get(id);
    if (!slice) return false;
    this.#noteRead(slice, start, into.length);
    if (this.disk.read(slice, start, into)) return true;
    const finish = (bytes: Buffer | undefined): boolean | Promise<boolean> =>
      bytes ? bytes.copy(into, 0, start, start + into.length) > 0 : this.read(id, start, into, signal);
    const fetched = this.recaller.fetch(slice, signal);
    this.recaller.noteRead(slice, into.length);
    return fetched instanceof Promise ? fetched.then(finish) : finish(fetched);
  }

  /** Stops all traffic with the archive, which fails whoever waits for it. */
  async stopArchive(): Promise<void> {
    const closing = this.space.close();
    await closeDevices(this.options.devices);
    await Promise.all([closing, this.writer.turns.idle(), this.evictor.idle()]);
  }

  async close(): Promise<void> {
    await this.stopArchive();
    try {
      await this.journal.close();
    } finally {
      this.files.close();
    }
  }

  #noteRead(slice: Slice, start: number, length: number): void {
    const again = this.heat.note(slice.id, start, length);
    if (slice.disk) this.files.touch(slice.disk.file, again);
    if (slice.disk && !again) this.recaller.noteRead(slice, length);
    for (const watcher of this.readWatchers) watcher(slice.id);
  }
}
