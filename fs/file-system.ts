// Puts the parts of this layer together, and starts and closes them.
import { EventEmitter } from 'node:events';
import { Errno } from '../base/errors.js';
import { ownGid, ownUid } from '../base/own-ids.js';
import { openHsm, type Hsm, type HsmOptions, type Recovery } from '../hsm/index.js';
import { defineFsOps } from './apply-ops.js';
import type { Core, KernelCache } from './core.js';
import { Timeline } from './history/timeline.js';
import { newInode, ROOT_INO, S_IFDIR } from './inode.js';
import { OpenFiles } from './open-files.js';
import { inodeOp } from './ops.js';
import { WriteBuffer } from './posix/write-buffer.js';
import { Reservations } from './space/reservations.js';
import { FOREVER, SHARED_TABLES } from './tables/schema.js';
import { Tables } from './tables/tables.js';
import { AccessTimes } from './tiering/access-times.js';
import { FileAdvisor } from './tiering/advisor.js';
import type { Locations } from './tiering/state.js';
import type { Editor, Tree } from './tree.js';
import { Transactions } from './txn/transactions.js';
import { viewAt } from './view.js';

export interface FileSystemOptions extends HsmOptions {
  /** In which times without a zone are read. */
  readonly timeZone: string;
  /** Neither history nor any medium is changed. Data can still be recalled and released. */
  readonly readOnly: boolean;
}

interface FileSystemEvents {
  /** A file of the present was closed or synced after a change. */
  version: [ino: number];
}

/** One store's trees, on top of the `Hsm` that holds their bytes. */
export class FileSystem extends EventEmitter<FileSystemEvents> implements Core {
  readonly hsm: Hsm;
  readonly tables: Tables;
  readonly advisor: FileAdvisor;
  readonly timeline: Timeline;
  /** What the mount's root shows. For a follower that is the latest instant that the archive holds whole. */
  readonly present: Tree;
  readonly writes: WriteBuffer;
  readonly reservations: Reservations;
  readonly accessTimes: AccessTimes;
  readonly openFiles = new OpenFiles();
  readonly transactions: Transactions = new Transactions(this);
  readonly locations: Locations;
  /** Set by a driver that lets the kernel cache the present. */
  kernelCache: KernelCache | undefined;
  /** For a follower: it grows whenever somebody looks at the present. */
  uses = 0;

  constructor(readonly options: FileSystemOptions) {
    super();
    const tables = (this.tables = new Tables(options.catalog));
    this.advisor = new FileAdvisor(tables);
    const hsm = (this.hsm = openHsm(options, SHARED_TABLES, this.advisor));
    const { journal } = hsm;
    journal.on('save', () => tables.save());
    journal.on('reload', () => tables.reload());
    this.reservations = new Reservations(this);
    defineFsOps(hsm, tables, this.reservations);
    this.writes = new WriteBuffer(journal, hsm.data.maxSliceBytes);
    this.accessTimes = new AccessTimes(journal, options.clock);
    this.locations = { slice: (id) => hsm.data.get(id), goodCopies: (id) => hsm.data.goodCopies(id) };

    const followed = (): number => Math.max(hsm.archive.throughUs, tables.counters.horizonUs);
    const used = (): number => {
      this.uses++;
      return followed();
    };
    this.timeline = new Timeline(
      tables,
      journal,
      options.timeZone,
      options.replica ? followed : () => journal.settle(),
    );
    this.present = options.replica
      ? { kind: 'following', key: '', view: viewAt(tables, used) }
      : {
          kind: 'present',
          key: '',
          view: viewAt(tables, FOREVER),
          editor: options.readOnly ? undefined : this.#editor(),
        };
  }

  /** Recovers from the log. A new store gets its root directory, owned by this process's user. */
  start(): Recovery {
    const recovery = this.hsm.start();
    const { journal } = this.hsm;
    if (this.options.replica) return recovery;
    if (!this.tables.inodes.latest(ROOT_INO)) {
      const timeUs = journal.settle();
      const [uid, gid] = [ownUid(), ownGid()];
      journal.commit([inodeOp(newInode(ROOT_INO, S_IFDIR | 0o755, uid, gid, timeUs))], uid, timeUs);
    } else if (!this.options.readOnly) {
      this.transactions.dropAbandoned();
      this.reservations.dropOrphans();
    }
    if (this.options.readOnly) this.hsm.gate.keepReadOnly();
    return recovery;
  }

  newIno(): number {
    return this.tables.counters.nextIno++;
  }

  /** Throws EROFS unless the tree can be changed. */
  editorOf(tree: Tree): Editor {
    if (tree.kind === 'past') throw new Errno('EROFS', 'The past is read-only.');
    this.hsm.journal.assertWritable();
    if (tree.kind === 'following' || !tree.editor) throw new Errno('EROFS', 'The store is mounted read-only.');
    this.hsm.disks.assertRoom('delete');
    return tree.editor;
  }

  /** Makes everything durable and closes the log and the libraries. The catalog is its opener's to close. */
  async close(): Promise<void> {
    try {
      for (const { id } of this.transactions.list()) this.transactions.abort(id);
      this.accessTimes.save();
    } finally {
      await this.hsm.close();
    }
  }

  #editor(): Editor {
    const { hsm } = this;
    return {
      view: viewAt(this.tables, FOREVER),
      begin: () => hsm.journal.settle(),
      wallUs: (timeUs) => this.timeline.wallUs(timeUs),
      newIno: () => this.newIno(),
      commit: (ops, uid, timeUs) => hsm.journal.commit(ops, uid, timeUs),
      store: (pieces, opsFor, uid, timeUs) => hsm.data.write(pieces, opsFor, uid, timeUs),
    };
  }
}
