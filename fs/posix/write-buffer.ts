// Merges small writes: adjacent ones into a slice, and scattered ones into a record.
import { firstOf, lastOf } from '../../base/assert.js';
import type { JournalApi } from '../../hsm/index.js';
import { WINDOW_BYTES } from '../extents.js';
import { timespecOf, type Inode } from '../inode.js';
import type { Editor } from '../tree.js';
import { writeSlices, type Piece } from './contents.js';

/** Adjacent writes to one file that will become one slice. */
interface Run {
  readonly editor: Editor;
  readonly ino: number;
  readonly uid: number;
  readonly start: number;
  /** Where the run must stop: at its window's edge, or at the largest size of a slice. */
  readonly limit: number;
  readonly parts: Buffer[];
  end: number;
  /** Of its last write. The record gets this time, so a file closed before an instant is whole in it. */
  timeUs: number;
}

const MOST_RUNS = 32;
/** Runs that share a record are copied together. */
const SHARED_RECORD_BYTES = 128 * 1024;

function pieceOf({ start, parts }: Run): Piece {
  return { start, bytes: parts.length === 1 ? firstOf(parts) : Buffer.concat(parts) };
}

/** Holds writes back so that they merge. They are committed before any other record, in order of time. */
export class WriteBuffer {
  sizeBytes = 0;
  #runs: Run[] = [];
  #ripe = false;

  constructor(
    private readonly journal: JournalApi,
    private readonly maxSliceBytes: number,
  ) {
    journal.on('settle', () => this.settle());
  }

  /** `data` is kept, not copied. */
  add(editor: Editor, ino: number, offset: number, data: Buffer, uid: number): void {
    // Bytes that are written over still get their instant in the history.
    const isOver = (run: Run): boolean => run.start < offset + data.length && offset < run.end;
    if (this.#ripe || this.#runs.some((run) => run.ino === ino && isOver(run))) this.settle();
    for (let done = 0; done < data.length;) {
      const start = offset + done;
      const last = this.#runs.findLast((run) => run.ino === ino && run.editor === editor);
      const run = last?.end === start && last.end < last.limit ? last : this.#open(editor, ino, start, uid);
      const length = Math.min(data.length - done, run.limit - start);
      run.parts.push(length === data.length ? data : data.subarray(done, done + length));
      run.end += length;
      run.timeUs = this.journal.stamp();
      done += length;
      this.#ripe ||= run.end === run.limit;
    }
    this.sizeBytes += data.length;
    this.#ripe ||= this.#runs.length >= MOST_RUNS;
    this.journal.touch();
  }

  holds(editor: Editor | undefined, ino: number): boolean {
    return this.#runs.length > 0 && this.#runs.some((run) => run.ino === ino && run.editor === editor);
  }

  /** The inode as it will be once its buffered writes are committed. `dataBytes` may be too high until then. */
  overlay(editor: Editor | undefined, inode: Inode): Inode {
    let ahead = inode;
    for (const run of this.#runs) {
      if (run.ino !== inode.ino || run.editor !== editor) continue;
      const now = timespecOf(run.editor.wallUs(run.timeUs));
      const size = Math.max(ahead.size, run.end);
      const dataBytes = Math.min(size, ahead.dataBytes + run.end - run.start);
      ahead = { ...ahead, size, dataBytes, mtime: now, ctime: now };
    }
    return ahead;
  }

  /** Commits if enough has gathered. A driver calls it after it has replied, so the writer need not wait. */
  settleRipe(): void {
    if (this.#ripe) this.settle();
  }

  settle(): void {
    if (this.#runs.length === 0) return;
    const records = this.#records();
    this.#runs = [];
    this.#ripe = false;
    this.sizeBytes = 0;
    for (const runs of records) {
      const { editor, ino, uid, timeUs } = lastOf(runs);
      writeSlices(editor, ino, runs.map(pieceOf), uid, timeUs);
    }
  }

  /** The runs by the record that they share, in order of time. */
  #records(): Run[][] {
    const mostBytes = Math.min(SHARED_RECORD_BYTES, this.maxSliceBytes);
    const records: { runs: Run[]; last: Run; bytes: number }[] = [];
    for (const run of this.#runs) {
      const bytes = run.end - run.start;
      const open = records.findLast(({ last }) => last.ino === run.ino && last.editor === run.editor);
      if (open?.last.uid === run.uid && open.bytes + bytes <= mostBytes) {
        open.runs.push(run);
        [open.last, open.bytes] = [run, open.bytes + bytes];
      } else records.push({ runs: [run], last: run, bytes });
    }
    return records.sort((a, b) => a.last.timeUs - b.last.timeUs).map(({ runs }) => runs);
  }

  #open(editor: Editor, ino: number, start: number, uid: number): Run {
    const limit = Math.min(start + this.maxSliceBytes, start - (start % WINDOW_BYTES) + WINDOW_BYTES);
    const run = { editor, ino, uid, start, limit, parts: [], end: start, timeUs: 0 };
    this.#runs.push(run);
    return run;
  }
}
