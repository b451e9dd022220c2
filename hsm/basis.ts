// The lowest of the three levels of parts: the log, the maps, and the means to read. Nothing here writes to a medium.
import type { Advisor } from './advisor.js';
import { ArchiveMap } from './archive/archive-map.js';
import { Cartridges } from './archive/cartridges.js';
import { Shipped } from './archive/metadata/shipped.js';
import { SegmentReader } from './archive/recall/segment-reader.js';
import type { CartridgeState } from './archive/target.js';
import { WriterTurns } from './archive/writing/turn.js';
import { Claims } from './cache/claims.js';
import { Disk } from './cache/disk.js';
import { CacheFiles } from './cache/files.js';
import { HeadedSliceMap } from './cache/head-map.js';
import { Heat } from './cache/heat.js';
import { Ledger } from './gate/ledger.js';
import { SeenTime } from './gate/seen-time.js';
import { keepStrangers } from './gate/torn-tail.js';
import { readIdentity, type Identity } from './identity.js';
import { logFileName } from './log/frame.js';
import { Journal } from './log/journal.js';
import type { Recovery } from './log/recovered.js';
import { defineHsmOps, type HsmOp } from './ops.js';
import type { HsmOptions } from './options.js';
import { Sets } from './pools/sets.js';
import { Sources } from './pools/sources.js';
import { Room } from './room/room.js';
import type { SharedTables } from './schema.js';

const LARGEST_SLICE_BYTES = 2 ** 20;

export class Basis {
  readonly identity: Identity;
  readonly files: CacheFiles;
  readonly room: Room;
  readonly journal: Journal;
  readonly seenTime: SeenTime;
  readonly map: ArchiveMap;
  readonly heat: Heat;
  readonly claims: Claims;
  readonly slices: HeadedSliceMap;
  readonly ledger: Ledger;
  readonly shipped: Shipped;
  readonly sets: Sets;
  readonly sources: Sources;
  readonly cartridges: Cartridges;
  readonly disk: Disk;
  readonly reader: SegmentReader;
  readonly turns = new WriterTurns();
  readonly maxSliceBytes: number;

  constructor(
    readonly options: HsmOptions,
    readonly tables: SharedTables,
    readonly advisor: Advisor,
  ) {
    const { catalog, directory, clock, log, segmentBytes, key, coders } = options;
    const { store } = (this.identity = readIdentity(catalog));
    const files = (this.files = new CacheFiles(catalog, directory));
    const room = (this.room = new Room(options));
    const onGrowth = (id: number, size: number): void => files.resize(id, size);
    const journal = (this.journal = new Journal({ ...options, store, room, onGrowth }));
    this.seenTime = new SeenTime(journal);
    const map = (this.map = new ArchiveMap(catalog));
    this.heat = new Heat(clock);
    this.claims = new Claims(files, clock);
    const slices = (this.slices = new HeadedSliceMap(catalog, files, map, this.heat));
    this.ledger = new Ledger(catalog, journal);
    this.shipped = new Shipped(catalog, journal, map);
    this.sets = new Sets(options, journal, this.ledger);
    this.sources = new Sources(options);
    const cartridges = (this.cartridges = new Cartridges(options, map, this.ledger, this.sets, this.sources));
    this.disk = new Disk(journal, files, slices, cartridges, this.claims, log);
    this.reader = new SegmentReader(journal, slices, map, cartridges, { store, key, clock, coders }, log);
    this.maxSliceBytes = Math.min(LARGEST_SLICE_BYTES, Math.floor(segmentBytes / 4));

    defineHsmOps(journal.ops, catalog, slices, map);
    journal.on('save', () => [files, slices, map].forEach((part) => part.save()));
    journal.on('reload', () => [slices, map].forEach((part) => part.reload()));
    journal.on('committed', () => files.removeEmpty(journal.writer.position, journal.lastRecordUs));
  }

  /** Recovers from the log and opens it for writing. */
  start(): Recovery {
    const recovery = this.journal.rollForward();
    this.sets.forget();
    keepStrangers(this.options, recovery, this.files.all());
    const short = this.files.survey();
    this.journal.start(recovery);
    for (const { id, size, live } of short) {
      if (live === 0) continue;
      this.options.log.error({ segment: logFileName(id) }, 'a cache segment is missing or truncated');
      const inFile = this.slices.inFile(id).flatMap((slice) => this.slices.get(slice) ?? []);
      this.disk.writeOff(inFile.filter(({ disk }) => disk && disk.offset + disk.length > size));
    }
    if (recovery.damage) this.options.log.error({ cause: recovery.damage }, 'the log is damaged');
    if (this.options.replica) this.journal.freeze('it follows another store.');
    return recovery;
  }

  /** Notes what a cartridge can be used for from now on. */
  mark(label: string, state: CartridgeState): void {
    this.journal.commitLocal([['cartridge', label, state, this.journal.seenUs()] satisfies HsmOp]);
  }
}
