// The third level of parts: those that keep the cache within its limit, by way of the archive.
import type { Advisor } from './advisor.js';
import { Archive } from './archive/archive.js';
import { closeDevices } from './archive/drives/device.js';
import { Recaller } from './archive/recall/recaller.js';
import { Archiving } from './archiving.js';
import { Cleaner } from './cache/cleaner.js';
import { Evictor } from './cache/evictor.js';
import { Heads } from './cache/heads.js';
import { Space } from './cache/space.js';
import type { HsmOptions } from './options.js';
import { Watch } from './room/watch.js';
import type { SharedTables } from './schema.js';

export class Parts extends Archiving {
  readonly archive = new Archive(this);
  readonly heads: Heads;
  readonly evictor: Evictor;
  readonly watch: Watch;
  readonly space: Space;
  readonly recaller: Recaller;
  /** Told the id of each slice that a program reads. */
  readonly readWatchers = new Set<(slice: number) => void>();

  constructor(options: HsmOptions, tables: SharedTables, advisor: Advisor) {
    super(options, tables, advisor);
    const { journal, files, slices, map, cartridges, disk, room } = this;
    const { clock, segmentBytes } = options;
    const cleaner = new Cleaner(journal, files, slices, disk, room, clock, segmentBytes);
    this.watch = new Watch(journal, files, room, this.libraryRoom, options);
    this.heads = new Heads(this, () => this.watch.cacheLimitBytes);
    this.evictor = new Evictor(this, this.gate, cleaner, this.heads);
    this.space = new Space(journal, files, this.evictor, this.watch, {
      ...options,
      archiveColdest: (bytes, signal) => this.archive.coldest(bytes, signal),
    });
    this.recaller = new Recaller(journal, slices, map, cartridges, this.reader, disk, this.space, options);

    journal.on('reload', () => this.recaller.dropOverflow());
    journal.on('readOnly', () => this.space.wake());
    journal.on('committed', () => {
      this.watch.afterCommit();
      this.space.wake();
    });
  }

  /** Stops all traffic with the archive, which fails whoever waits for it. */
  async stopArchive(): Promise<void> {
    const closing = this.space.close();
    await closeDevices([...this.options.devices, ...this.sources.devices]);
    await Promise.all([closing, this.turns.idle(), this.evictor.idle()]);
  }

  async close(): Promise<void> {
    await this.stopArchive();
    try {
      await this.journal.close();
    } finally {
      this.files.close();
    }
  }
}
