// What `fallocate` promises: that each byte of a range can be written once. A log has no blocks to give a file, so the
// promise is kept by refusing every other write that would take the room.
import { Errno } from '../../base/errors.js';
import { args, BLOCK_BYTES, readOp, whole, type OpOf } from '../../hsm/index.js';
import { endOf, lengthOf, paint, within, type Extent } from '../extents.js';
import type { Inode } from '../inode.js';
import type { TreeNode } from '../node.js';
import { checkSize } from '../posix/contents.js';
import { requireInode, type Tree } from '../tree.js';
import type { Transactions } from '../txn/transactions.js';
import { canPromise, freeBytesOf, type Promising } from './capacity.js';
import { ReservedRanges } from './reserved-ranges.js';

type Host = Promising & { readonly transactions: Pick<Transactions, 'list'> };

const range = args({ ino: whole }, { start: whole }, { end: whole });
const shapes = { reserve: range, unreserve: range };
type ReservationOp = OpOf<typeof shapes>;
type File = Pick<TreeNode, 'tree' | 'ino'>;

/** Past the end of every file. */
const FAR = Number.MAX_SAFE_INTEGER;
/** A mapped page is written whole, although a range may cover only a part of it. */
const OVERHANG_BYTES = 2 * BLOCK_BYTES;
const BUDGET_LIFE_US = 1e6;
const MOST_DRAFTED_RANGES = 65_536;

export class Reservations {
  readonly #present: ReservedRanges;
  /** A transaction's ranges last as long as it does. They are kept like a map whose every slice is 1. */
  readonly #drafted = new WeakMap<Tree, { bytes: number; readonly files: Map<number, readonly Extent[]> }>();
  /** What others may take before the free room is worked out again, which costs too much for every write. */
  #budget = { bytes: 0, untilUs: 0 };

  constructor(private readonly fs: Host) {
    const { journal } = fs.hsm;
    const present = (this.#present = new ReservedRanges(fs.tables.catalog));
    journal.ops.define(shapes, {
      reserve: ({ ino, start, end }) => present.add(ino, start, end),
      unreserve: ({ ino, start, end }) => present.remove(ino, start, end),
    });
  }

  get promisedBytes(): number {
    let bytes = this.#present.totalBytes;
    for (const { tree } of this.fs.transactions.list()) bytes += this.#drafted.get(tree)?.bytes ?? 0;
    return bytes;
  }

  /** A file's data and its reserved ranges, for `st_blocks`. A range over data counts only if the file has holes. */
  allocatedBytes(tree: Tree, { ino, dataBytes, size }: Inode): number {
    const drafted = this.#draftedIn({ tree, ino });
    const bytes = tree.kind === 'present' ? this.#present.bytesOf(ino) : lengthOf(drafted);
    if (bytes === 0) return dataBytes;
    const last = drafted.at(-1);
    return Math.min(dataBytes + bytes, Math.max(size, last ? endOf(last) : this.#present.endOf(ino)));
  }

  /** Runs `change` and reserves the range, or throws ENOSPC and does neither. */
  reserve(file: File, start: number, end: number, change: () => void): void {
    checkSize(end);
    this.fs.writes.settle();
    const wantedBytes = end - start - this.#within(file, start, end);
    if (wantedBytes > 0) {
      this.fs.hsm.disks.assertRoom('grow');
      if (!canPromise(this.fs, wantedBytes) || this.#draftedIn(file).length >= MOST_DRAFTED_RANGES)
        throw new Errno('ENOSPC');
    }
    change();
    this.#budget.bytes = 0;
    if (wantedBytes > 0) this.#commit(file, ['reserve', file.ino, start, end]);
  }

  release(file: File, start: number, end: number): void {
    const stop = Math.min(end, FAR);
    if (this.#within(file, start, stop) > 0) this.#commit(file, ['unreserve', file.ino, start, stop]);
  }

  /** Call it as a write is accepted. Throws ENOSPC if that needs room that is promised for another range. */
  admit(file: File, start: number, length: number): void {
    if (this.promisedBytes === 0) return;
    const coveredBytes = this.#within(file, start, start + length);
    if (coveredBytes === 0 || length - coveredBytes >= OVERHANG_BYTES) this.spend(length - coveredBytes);
    if (file.tree.kind === 'transaction') this.release(file, start, start + length);
  }

  /** Throws ENOSPC unless this much is free beside what is promised. */
  spend(bytes: number): void {
    if (this.promisedBytes === 0) return;
    const nowUs = this.fs.options.clock.monotonicUs();
    const costBytes = Math.max(bytes, BLOCK_BYTES);
    if (costBytes > this.#budget.bytes || nowUs >= this.#budget.untilUs) {
      const freeBytes = freeBytesOf(this.fs);
      if (bytes > freeBytes) throw new Errno('ENOSPC');
      this.#budget = { bytes: freeBytes / 2, untilUs: nowUs + BUDGET_LIFE_US };
    }
    this.#budget.bytes -= costBytes;
  }

  /** For the op that maps data, so that a crash keeps either the promise or the data. */
  noteMapped(ino: number, changes: readonly Extent[]): void {
    if (this.#present.bytesOf(ino) === 0) return;
    for (const change of changes) if (change.slice !== 0) this.#present.remove(ino, change.start, endOf(change));
  }

  /** For the op that takes a file's last name. One that is open keeps its ranges until it is closed. */
  noteUnlinked(ino: number): void {
    if (this.#present.bytesOf(ino) > 0 && !this.fs.openFiles.isOpen(this.fs.present, ino)) {
      this.#present.remove(ino, 0, FAR);
    }
  }

  noteClosed({ tree, ino }: File): void {
    const { hsm, tables, openFiles } = this.fs;
    if (tree.kind !== 'present' || hsm.journal.failed || this.#present.bytesOf(ino) === 0) return;
    if (!openFiles.isOpen(tree, ino) && !tables.inodes.latest(ino)?.nlink) this.release({ tree, ino }, 0, FAR);
  }

  /** Runs `change`, which sets a file's size. Unless that makes it longer, the ranges past its end are given up. */
  resize(file: File, size: number, change: () => void): void {
    if (this.promisedBytes > 0) this.fs.writes.settle();
    const shrinks = this.promisedBytes > 0 && size <= requireInode(file.tree.view, file.ino).size;
    change();
    if (shrinks) this.release(file, size, FAR);
  }

  /** Call it at mount, for the files that were open and deleted when the last one ended. */
  dropOrphans(): void {
    for (const ino of this.#present.orphans()) this.release({ tree: this.fs.present, ino }, 0, FAR);
  }

  #within(file: File, start: number, end: number): number {
    if (file.tree.kind === 'present') return this.#present.within(file.ino, start, end);
    return lengthOf(within(this.#draftedIn(file), start, end));
  }

  #draftedIn({ tree, ino }: File): readonly Extent[] {
    return this.#drafted.get(tree)?.files.get(ino) ?? [];
  }

  #commit(file: File, op: ReservationOp): void {
    if (file.tree.kind === 'present') return this.fs.hsm.journal.commitLocal([op]);
    const { is, ino, start, end } = readOp(shapes, op);
    const before = this.#draftedIn(file);
    const after = paint(before, [{ start, length: end - start, slice: Number(is === 'reserve'), skip: 0 }]);
    const drafted = this.#drafted.get(file.tree) ?? { bytes: 0, files: new Map() };
    drafted.bytes += lengthOf(after) - lengthOf(before);
    drafted.files.set(ino, after);
    this.#drafted.set(file.tree, drafted);
  }
}
