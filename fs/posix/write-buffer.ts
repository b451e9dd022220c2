// Merges small writes into slices.
import { firstOf } from '../../base/assert.js';
import type { JournalApi } from '../../hsm/index.js';
import { WINDOW_BYTES } from '../extents.js';
import { timespecOf, type Inode } from '../inode.js';
import type { Editor } from '../tree.js';
import { writeSlice } from './contents.js';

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

const MOST_RUNS = 16;

/** Holds writes back so that adjacent ones merge. They are committed before any other record, in order of time. */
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
    this.settleRipe();
    for (let done = 0; done < data.length;) {
      const start = offset + done;
      const last = this.#runs.findLast((run) => run.ino === ino && run.editor === editor);
      const run = last?.end === start && last.end < last.limit ? last : this.#open(editor, ino, start, uid);
      const length = Math.min(data.length - done, run.limit - start);
      run.parts.push(length === data.length ? data : data.subarray(done, done + length));
      run.end += length;
      run.timeUs = this.journal.stamp();
      done += length;
      this.#ripe ||= run.end === run.limit || (last !== undefined && last !== run);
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

  /** Commits if some run can grow no more. A driver calls it after it has replied, so the writer need not wait. */
  settleRipe(): void {
    if (this.#ripe) this.settle();
  }

  settle(): void {
    if (this.#runs.length === 0) return;
    const runs = this.#runs.sort((a, b) => a.timeUs - b.timeUs);
    this.#runs = [];
    this.#ripe = false;
    this.sizeBytes = 0;
    for (const { editor, ino, start, parts, uid, timeUs } of runs) {
      writeSlice(editor, ino, start, parts.length === 1 ? firstOf(parts) : Buffer.concat(parts), uid, timeUs);
    }
  }

  #open(editor: Editor, ino: number, start: number, uid: number): Run {
    const limit = Math.min(start + this.maxSliceBytes, start - (start % WINDOW_BYTES) + WINDOW_BYTES);
    const run = { editor, ino, uid, start, limit, parts: [], end: start, timeUs: 0 };
    this.#runs.push(run);
    return run;
  }
}
