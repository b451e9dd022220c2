// Forgets, file by file, the history of paths that are kept for less time than the horizon allows.
import { messageOf } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory } from '../inode.js';
import { heirsOf } from '../purge/heirs.js';
import type { ForgettingOp } from '../purge/ops.js';
import { namingsOf, type Span } from '../purge/past.js';
import { Rules, type RetentionSettings } from './rules.js';
import { horizonOf, Thinning } from './thinning.js';

const STEP_ROWS = 250;

const retentions = new WeakMap<FileSystem, Retention>();

/** A store's retention by path. Until it is configured, it forgets nothing. */
export function retentionOf(fs: FileSystem): Retention {
  const retention = retentions.get(fs) ?? new Retention(fs);
  retentions.set(fs, retention);
  return retention;
}

export class Retention {
  #rules = new Rules({ retention: 0, paths: [] });
  /** For each retention, the time up to which the versions that ended have been judged. */
  readonly #judgedUs = new Map<number, number>();
  /** For each retention, how far the last pass set out to go. */
  readonly #reachedUs = new Map<number, number>();
  /** The snapshots and the instants in use that earlier steps may have spared versions for. */
  #kept = new Set<number>();
  /** Deleted inodes that were open when their last version went. Undefined until those of earlier mounts are found. */
  #lingering: Set<number> | undefined;
  #caughtUp = false;

  constructor(private readonly fs: FileSystem) {
    fs.advisor.beforeArchiving = () => this.#beforeArchiving();
  }

  get rules(): Rules {
    return this.#rules;
  }

  /** No version with this retention that ended later has been forgotten, as far as this mount knows. */
  reachUs(retentionMs: number): number {
    return (this.#caughtUp ? this.#reachedUs.get(retentionMs) : undefined) ?? Infinity;
  }

  /** Takes effect from the next step on, also for the history that is there already. */
  configure(settings: RetentionSettings): void {
    const { retention, paths } = settings;
    if (JSON.stringify({ retention, paths }) === JSON.stringify(this.#rules.settings)) return;
    this.#rules = new Rules({ retention, paths });
    this.#judgedUs.clear();
    this.#caughtUp = false;
  }

  /** Returns how many records that took. Unless it is `patient`, it gives up rather than wait for a prune or a purge. */
  async thin(signal?: AbortSignal, patient = true, stepRows = STEP_ROWS): Promise<number> {
    const { hsm, timeline, options } = this.fs;
    const rules = this.#rules;
    if (hsm.journal.readOnly || rules.shorterMs.length === 0) return 0;
    let [records, allowed] = [0, false];
    this.#rewind();
    for (const ms of rules.shorterMs) {
      const untilUs = horizonOf(this.fs, ms);
      this.#reachedUs.set(ms, untilUs);
      while (rules === this.#rules && this.#hasWork(ms, untilUs)) {
        if (!patient && (timeline.pruning.busy || hsm.gate.isShipping)) return records;
        if (!allowed) await hsm.gate.allowThinning(patient);
        allowed = true;
        if (!patient && timeline.pruning.busy) return records;
        const step = (): Promise<number> =>
          Promise.resolve(rules === this.#rules ? this.#step(ms, untilUs, stepRows) : 0);
        records += await timeline.pruning.take(step, signal);
        await options.clock.breathe();
      }
    }
    this.#caughtUp = rules === this.#rules;
    return records;
  }

  /** What is not to be kept at all must not reach the archive just because it was there between two looks. */
  async #beforeArchiving(): Promise<void> {
    if (!this.#caughtUp || this.#rules.shorterMs[0] !== 0) return;
    await this.thin(undefined, false).catch((error: unknown) =>
      this.fs.options.log.warn({ cause: messageOf(error) }, 'cannot prune'),
    );
  }

  /** Has the versions judged again that an instant kept, once it no longer does. */
  #rewind(): void {
    const kept = new Set(this.fs.timeline.kept(Infinity));
    const earliestUs = [...this.#kept].reduce(
      (least, timeUs) => (kept.has(timeUs) ? least : Math.min(least, timeUs)),
      Infinity,
    );
    for (const [ms, timeUs] of this.#judgedUs) this.#judgedUs.set(ms, Math.min(timeUs, earliestUs));
    this.#kept = kept;
  }

  #hasWork(ms: number, untilUs: number): boolean {
    const { tables, openFiles, present } = this.fs;
    if (!this.#lingering || [...this.#lingering].some((ino) => !openFiles.isOpen(present, ino))) return true;
    const sql = 'SELECT 1 FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND died <= ?';
    return tables.catalog.value(sql, this.#judgedUs.get(ms) ?? 0, untilUs) !== undefined;
  }

  #step(ms: number, untilUs: number, stepRows: number): number {
    const { fs } = this;
    const { hsm, tables, openFiles, present } = fs;
    const { catalog } = tables;
    hsm.journal.assertWritable();
    hsm.journal.settle();
    for (const timeUs of fs.timeline.kept(Infinity)) this.#kept.add(timeUs);
    const afterUs = this.#judgedUs.get(ms) ?? 0;
    const last = 'SELECT died FROM old_inodes WHERE died > ? ORDER BY died LIMIT 1 OFFSET ?';
    const throughUs = Math.max(afterUs, Math.min(untilUs, catalog.value(last, afterUs, stepRows) ?? Infinity));
    const versions = new Map<number, Span[]>();
    const sql =
      'SELECT ino, born, died FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND died <= ? ORDER BY died';
    for (const [ino, ...span] of catalog.tuples<[number, number, number]>(sql, afterUs, throughUs)) {
      if (!versions.get(ino)?.push(span)) versions.set(ino, [span]);
    }
    const thinning = new Thinning(fs, this.#rules);
    const lingering = (this.#lingering ??= this.#findLingering());
    const deleted = new Set([...lingering, ...versions.keys()]);
    lingering.clear();
    let records = 0;
    const forget = (ino: number, ops: readonly ForgettingOp[], heirs: readonly number[]): void => {
      // A deleted directory stays for as long as any name in it does.
      for (const { dir } of namingsOf(tables, ino))
        if (deleted.delete(dir) || !tables.inodes.latest(dir)?.nlink) deleted.add(dir);
      hsm.journal.commit([...hsm.gate.heirOps(heirs), ...ops, ['forgot', 0] satisfies ForgettingOp]);
      records++;
    };
    // Directories go last, as what they can spare depends on what is left in them.
    const rank = ([ino]: readonly [number, unknown]): number =>
      Number(isDirectory(tables.inodes.latest(ino) ?? { mode: 0 }));
    for (const [ino, spans] of [...versions].sort((a, b) => rank(a) - rank(b))) {
      const ops = thinning.ofVersions(ino, spans);
      if (ops.length > 0) forget(ino, ops, heirsOf(fs, ino, thinning.paths));
    }
    for (const ino of deleted) {
      if (!thinning.isSpent(ino)) continue;
      if (openFiles.isOpen(present, ino)) lingering.add(ino);
      else forget(ino, [['expunge', ino]], []);
    }
    this.#judgedUs.set(ms, throughUs);
    return records;
  }

  #findLingering(): Set<number> {
    const { catalog } = this.fs.tables;
    return new Set(
      catalog.column(`SELECT ino FROM inodes i INDEXED BY unlinked_inodes WHERE nlink = 0
        AND NOT EXISTS (SELECT 1 FROM old_inodes WHERE ino = i.ino)`),
    );
  }
}
