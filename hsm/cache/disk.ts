// Access to the bytes of slices on disk.
import type { Logger } from 'pino';
import { codeOf, messageOf } from '../../base/errors.js';
import type { Cartridges } from '../archive/cartridges.js';
import { BLOCK_BYTES, blocksMatch } from '../checksum.js';
import { logFileName } from '../log/frame.js';
import type { Journal } from '../log/journal.js';
import type { HsmOp } from '../ops.js';
import type { DiskLocation, Slice, SliceMap } from '../slice-map.js';
import type { Bringer, Claims } from './claims.js';
import type { CacheFiles } from './files.js';
import { HEAD_BASE, isHead } from './head-map.js';

/** Slices that have passed their check. */
export interface SliceBytes {
  readonly id: number;
  readonly bytes: Buffer;
  readonly sums: Buffer;
}

const THREADED_READ_BYTES = 128 * 1024;
// These say nothing about the bytes, so they must not cost a copy.
const SHORTAGES = new Set(['EMFILE', 'ENFILE', 'ENOMEM']);

/** Bytes are checked in whole blocks. */
function blocksAround(disk: DiskLocation, start: number, length: number): [from: number, to: number] {
  return [
    start - (start % BLOCK_BYTES),
    Math.min(disk.length, Math.ceil((start + length) / BLOCK_BYTES) * BLOCK_BYTES),
  ];
}

/** Reads and writes slices in the cache. No byte leaves it unchecked. */
export class Disk {
  #scratch = Buffer.alloc(0);

  constructor(
    private readonly journal: Journal,
    private readonly files: CacheFiles,
    private readonly slices: SliceMap,
    private readonly cartridges: Cartridges,
    private readonly claims: Claims,
    private readonly log: Logger,
  ) {}

  /** Fills `into` from byte `start` of a slice. False if the disk has no good copy of those bytes. */
  read(slice: Slice, start: number, into: Buffer): boolean {
    const { disk } = slice;
    if (!disk) return false;
    const [from, to] = blocksAround(disk, start, into.length);
    if (to - from > into.length && this.#scratch.length < to - from) this.#scratch = Buffer.allocUnsafeSlow(to - from);
    const blocks = to - from === into.length ? into : this.#scratch.subarray(0, to - from);
    if (!this.#reachable(disk)) return false;
    try {
      const count = this.#pending(disk)
        ? this.journal.writer.readPending(blocks, disk.offset + from)
        : this.files.handle(disk.file).readNow(blocks, disk.offset + from);
      this.#verify(blocks, count, from, disk);
    } catch (error) {
      this.#distrust(slice, error);
      return false;
    }
    if (blocks !== into) blocks.copy(into, 0, start - from, start - from + into.length);
    return true;
  }

  /** A whole slice, read off the main thread if it is large. `room`, if given, has its length. */
  async load(slice: Slice, room?: Buffer): Promise<SliceBytes | undefined> {
    const { id, disk } = slice;
    if (!disk) return undefined;
    const bytes = room ?? Buffer.allocUnsafe(disk.length);
    if (disk.length < THREADED_READ_BYTES || this.#pending(disk))
      return this.read(slice, 0, bytes) ? { id, bytes, sums: disk.sums } : undefined;
    try {
      const file = this.files.open(disk.file);
      this.#verify(bytes, await file.read(bytes, disk.offset).finally(() => file.close()), 0, disk);
      return { id, bytes, sums: disk.sums };
    } catch (error) {
      this.#distrust(slice, error);
      return undefined;
    }
  }

  prefetch({ disk }: Slice, start: number, length: number): void {
    if (!disk || this.#pending(disk)) return;
    const [from, to] = blocksAround(disk, start, length);
    try {
      this.files.handle(disk.file).prefetch(disk.offset + from, to - from);
    } catch {
      // Only a hint: the read that follows reports what is wrong.
    }
  }

  /** Gives an existing slice a new place in the log. Does nothing if it was forgotten meanwhile. */
  put(checked: SliceBytes, by?: Bringer): void {
    const { id, bytes } = checked;
    const slice = this.slices.get(id);
    if (!slice) return;
    const file = this.#place(checked, slice.segment === undefined && !isHead(id) ? 1 : 0);
    if (by) this.claims.bring(file, by, bytes.length);
    else if (slice.disk && !isHead(id)) this.claims.move(slice.disk.file, file, bytes.length);
  }

  /** Keeps the first bytes of a slice apart from the rest. */
  putHead(start: SliceBytes): void {
    this.#place({ ...start, id: HEAD_BASE + start.id }, 0);
  }

  /** Whether the archive could replace the disk copy. */
  isBackedUp(slice: Slice): boolean {
    return slice.segment !== undefined && this.cartridges.goodCopies(slice.segment).length > 0;
  }

  /** Stops relying on disk copies that cannot be read. The only copy of a slice is marked, never dropped. */
  writeOff(slices: readonly Slice[]): void {
    const ops = slices.flatMap((slice): HsmOp[] => {
      if (isHead(slice.id) || this.isBackedUp(slice)) return [['evict', [slice.id]]];
      return slice.disk?.damaged ? [] : [['damage', slice.id, 1]];
    });
    if (ops.length > 0 && !this.journal.failed) this.journal.commitLocal(ops);
  }

  /** Returns the log file. */
  #place({ id, bytes, sums }: SliceBytes, unarchived: 0 | 1): number {
    let placedIn = 0;
    const describe = (file: number, offset: number): HsmOp[] => {
      placedIn = file;
      const place: HsmOp = ['place', id, file, offset, bytes.length, sums, unarchived];
      return this.slices.get(id)?.disk ? [['evict', [id]], place] : [place];
    };
    this.journal.commitData(bytes, describe, true);
    return placedIn;
  }

  #pending(disk: DiskLocation): boolean {
    const { file, offset } = this.journal.writer.position;
    return disk.file === file && disk.offset >= offset;
  }

  /** On a full disk the open frame stays in memory, and is read from there. */
  #reachable(disk: DiskLocation): boolean {
    if (!this.#pending(disk)) return true;
    if (this.journal.failed) return false;
    if (!this.journal.writer.stalled) this.journal.flush();
    return true;
  }

  #verify(blocks: Buffer, count: number, from: number, disk: DiskLocation): void {
    if (count < blocks.length) throw new Error('the segment is truncated');
    if (!blocksMatch(blocks, from, disk.sums)) throw new Error('checksum mismatch');
  }

  #distrust({ id, disk }: Slice, error: unknown): void {
    if (SHORTAGES.has(codeOf(error) ?? '')) throw error;
    const now = this.slices.get(id);
    if (!disk || now?.disk?.file !== disk.file || now.disk.offset !== disk.offset || now.disk.damaged) return;
    this.log.error({ slice: id, segment: logFileName(disk.file), cause: messageOf(error) }, 'bad copy in the cache');
    this.writeOff([now]);
  }
}
