// Keeps access times.
import type { Cancel, Clock } from '../../base/clock.js';
import type { JournalApi } from '../../hsm/index.js';
import { microsecondsOf, shownReadUs, timespecOf, type Inode, type Timespec } from '../inode.js';
import type { FsOp } from '../ops.js';

const SAVE_AFTER_MS = 30_000;
const DAY_US = 86_400e6;
const MOST_UNSAVED = 4096;

export type AccessTimeRule = 'noatime' | 'relatime' | 'strictatime';

/**
 * When files were last read. Saved lazily, in local records, so that reading makes no version. Rules and searches see
 * every read; `stat` shows only those that the mount's rule lets through.
 */
export class AccessTimes {
  readonly #unsaved = new Map<number, { readUs: number; shownUs: number | undefined }>();
  #timer: Cancel | undefined;

  constructor(
    private readonly journal: JournalApi,
    private readonly clock: Clock,
  ) {}

  /** Returns whether `stat` shows this read. */
  note(inode: Inode, rule: AccessTimeRule): boolean {
    const readUs = this.clock.nowUs();
    const shown = rule === 'strictatime' || (rule === 'relatime' && this.#isBehind(inode, readUs));
    this.#unsaved.set(inode.ino, { readUs, shownUs: shown ? readUs : this.#unsaved.get(inode.ino)?.shownUs });
    if (this.#unsaved.size >= MOST_UNSAVED) this.save();
    else this.#timer ??= this.journal.after(SAVE_AFTER_MS, () => this.save());
    return shown;
  }

  /** The last read, if the inode does not have it yet. */
  unsaved(ino: number): number | undefined {
    return this.#unsaved.get(ino)?.readUs;
  }

  /** The access time of a file of the present. */
  shown(inode: Inode): Timespec {
    const shownUs = this.#unsaved.get(inode.ino)?.shownUs ?? shownReadUs(inode);
    return shownUs ? timespecOf(shownUs) : inode.atime;
  }

  /** For when the access time is set outright. */
  drop(ino: number): void {
    this.#unsaved.delete(ino);
  }

  save(): void {
    this.#timer?.();
    this.#timer = undefined;
    const [shown, unshown]: [[number, number][], [number, number][]] = [[], []];
    for (const [ino, { readUs, shownUs }] of this.#unsaved) {
      if (shownUs !== undefined) shown.push([ino, shownUs]);
      if (shownUs !== readUs) unshown.push([ino, readUs]);
    }
    this.#unsaved.clear();
    const ops: FsOp[] = [
      ['read', shown],
      ['peek', unshown],
    ];
    if (shown.length + unshown.length > 0 && !this.journal.failed) this.journal.commitLocal(ops);
  }

  #isBehind(inode: Inode, nowUs: number): boolean {
    const shownUs = microsecondsOf(this.shown(inode));
    return shownUs <= Math.max(microsecondsOf(inode.mtime), microsecondsOf(inode.ctime)) || nowUs - shownUs >= DAY_US;
  }
}
