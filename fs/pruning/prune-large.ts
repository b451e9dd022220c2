// Prunes one inode whose history is too large for one record. The store is whole after each of its records.
import type { FileSystem } from '../file-system.js';
import type { FsOp } from '../ops.js';
import { fateOf } from './forget.js';
import type { Pace } from './pace.js';
import { WindowReader } from './prunable.js';

/** Each step writes a window's whole map, so it also takes in this share of that much history. The cost stays linear. */
const MAP_SHARE = 1 / 8;

/** The horizon must stand still meanwhile. */
export class LargePrune {
  readonly #horizonUs: number;
  // What protected the inode at one step protects it to the end, or the last step would leave maps without an inode.
  readonly #kept: number[];
  #open: boolean;

  constructor(
    private readonly fs: FileSystem,
    private readonly ino: number,
    private readonly pace: Pace,
  ) {
    // An instant before the horizon can be held or named only while it is kept already.
    this.#kept = fs.timeline.kept();
    this.#open = fs.openFiles.isOpen(fs.present, ino);
    this.#horizonUs = fs.timeline.horizonUs;
  }

  /** The rows go last, because it is by them that the next prune finds an inode that was left half done. */
  async run(): Promise<void> {
    await this.#maps();
    await this.#rows();
  }

  async #maps(): Promise<void> {
    const { fs, ino, pace } = this;
    const fate = fateOf(fs.tables, { ino, kept: this.#kept, open: this.#open }, this.#horizonUs);
    if (!fate) return;
    let [batch, batchWeight]: [number[], number] = [[], 0];
    for (const window of fs.tables.windows.all(ino)) {
      const reader = new WindowReader(fs.tables, ino, window, pace.stepRows);
      const { rows, weight } = reader.step(-1, Infinity);
      const expired = rows.filter(([timeUs]) => timeUs <= this.#horizonUs).length;
      await pace.spend(weight);
      if (expired === 0) continue;
      if (weight >= pace.stepRows) await this.#longWindow(reader, window, fate.gone);
      else if (expired > 1 || fate.gone) {
        batch.push(window);
        batchWeight += weight + fate.instants.length;
      }
      if (batchWeight < pace.stepRows) continue;
      await this.#thin(batch, this.#horizonUs, null);
      [batch, batchWeight] = [[], 0];
    }
    if (batch.length > 0) await this.#thin(batch, this.#horizonUs, null);
  }

  async #longWindow(reader: WindowReader, window: number, gone: boolean): Promise<void> {
    const { fs, ino, pace } = this;
    const first = reader.step(-1, this.#horizonUs);
    if (!gone && first.rows.length === 1 && reader.step(first.throughUs, this.#horizonUs).weight === 0) return;
    for (let afterUs = -1, carried: number[] = []; afterUs < this.#horizonUs;) {
      // Nothing is awaited from the end of this loop to the commit, so no later row can be missed.
      for (let weight = reader.advance(); weight > 0; weight = reader.advance()) await pace.spend(weight);
      const stepRows = Math.max(pace.stepRows, carried.length * MAP_SHARE);
      const step = reader.step(afterUs, this.#horizonUs, stepRows);
      const throughUs = step.weight < stepRows ? this.#horizonUs : step.throughUs;
      const shown = new Set(fs.tables.windows.at(ino, window, throughUs).map(({ slice }) => slice));
      // The maps that earlier steps wrote are written again, so their slices are in question once more.
      const named = new Set([...carried, ...step.rows.flatMap(([, slices]) => slices)]);
      const later = [...named].filter((slice) => !shown.has(slice) && (reader.lastUs.get(slice) ?? 0) > throughUs);
      await this.#thin([window], throughUs, later);
      [afterUs, carried] = [throughUs, [...shown]];
    }
  }

  async #rows(): Promise<void> {
    const { fs, ino, pace } = this;
    for (let afterUs = 0; afterUs < this.#horizonUs;) {
      const ends = ['old_inodes WHERE ino', 'old_entries WHERE dir'].map((rows) => {
        const sql = `SELECT died FROM ${rows} = ? AND died > ? ORDER BY died LIMIT 1 OFFSET ?`;
        return fs.tables.catalog.value(sql, ino, afterUs, pace.stepRows) ?? Infinity;
      });
      const throughUs = Math.min(this.#horizonUs, ...ends);
      await this.#commit(['shed', ino, this.#isOpen(), this.#kept, afterUs, throughUs]);
      afterUs = throughUs;
    }
  }

  #thin(windows: number[], throughUs: number, later: number[] | null): Promise<void> {
    return this.#commit(['thin', this.ino, this.#isOpen(), this.#kept, windows, throughUs, later]);
  }

  #isOpen(): 0 | 1 {
    this.#open ||= this.fs.openFiles.isOpen(this.fs.present, this.ino);
    return this.#open ? 1 : 0;
  }

  #commit(op: FsOp): Promise<void> {
    this.fs.hsm.journal.commit([op]);
    return this.pace.breathe();
  }
}
