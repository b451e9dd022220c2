// Decides which of one inode's versions have outlived the retention of their paths. It changes nothing.
import { isDirectory, ROOT_INO } from '../inode.js';
import type { FileSystem } from '../file-system.js';
import type { ForgettingOp } from '../purge/ops.js';
import { ALWAYS, joined, namingsOf, overlap, spanOf, type Naming, type Span } from '../purge/past.js';
import { Paths } from '../purge/paths.js';
import type { Rules } from './rules.js';

/** It is good for one step, during which nothing else changes the catalog. */
export class Thinning {
  readonly paths: Paths;
  readonly #kept: readonly number[];
  readonly #horizons = new Map<number, number>();

  constructor(
    private readonly fs: FileSystem,
    private readonly rules: Rules,
  ) {
    this.paths = new Paths(fs.tables);
    this.#kept = fs.timeline.kept(Infinity);
    for (const ms of rules.shorterMs) this.#horizons.set(ms, horizonOf(fs, ms));
  }

  /** The ops that forget those of an inode's versions that are due. The versions ascend. */
  ofVersions(ino: number, versions: readonly Span[]): ForgettingOp[] {
    const { tables } = this.fs;
    const latest = tables.inodes.latest(ino);
    const [first, last] = [versions.at(0), versions.at(-1)];
    if (!latest || !first || !last) return [];
    const namings = namingsOf(tables, ino, [first[0], last[1]]);
    const due = versions.filter((version) => this.#isDue(ino, namings, version));
    if (isDirectory(latest)) {
      const ends = due.filter(([bornUs, diedUs]) => this.#isLikeLast(ino, bornUs, diedUs)).map(([, diedUs]) => diedUs);
      return ends.length > 0 ? [['fold', ino, ends]] : [];
    }
    return due.length > 0 ? [['cut', ino, joined(due)]] : [];
  }

  /** Whether nothing needs a deleted inode any more, unless it is open. */
  isSpent(ino: number): boolean {
    const { tables } = this.fs;
    const latest = tables.inodes.latest(ino);
    if (latest?.nlink !== 0) return false;
    if (!isDirectory(latest)) return tables.catalog.value('SELECT 1 FROM old_inodes WHERE ino = ?', ino) === undefined;
    if (tables.catalog.value('SELECT 1 FROM old_entries WHERE dir = ?', ino) !== undefined) return false;
    const namings = namingsOf(tables, ino, ALWAYS);
    return namings.every((naming) => this.#isDue(ino, [naming], spanOf(naming)));
  }

  /** A version is kept for the longest retention among the paths that it had. One that had none shows nowhere. */
  #isDue(ino: number, namings: readonly Naming[], version: Span): boolean {
    const [bornUs, diedUs] = version;
    if (this.#kept.some((timeUs) => bornUs <= timeUs && timeUs < diedUs)) return false;
    const held = namings.filter((naming) => overlap(spanOf(naming), version));
    const paths = ino === ROOT_INO ? [''] : held.flatMap((naming) => this.paths.of(naming, version));
    return paths.every((path) => diedUs <= (this.#horizons.get(this.rules.of(path)) ?? 0));
  }

  /**
   * A directory must show for as long as anything in it does, and `diff` finds changed names by its versions. So one
   * goes only if it differs from the last in its times alone, and the change that made it has been forgotten.
   */
  #isLikeLast(ino: number, bornUs: number, diedUs: number): boolean {
    const sql = `SELECT 1 FROM old_inodes a, old_inodes b WHERE a.ino = ? AND a.died = ? AND b.ino = a.ino AND b.died = ?
      AND (a.mode, a.uid, a.gid, a.nlink, a.xattrs) = (b.mode, b.uid, b.gid, b.nlink, b.xattrs)
      AND NOT EXISTS (SELECT 1 FROM changes WHERE time = b.born)`;
    return this.fs.tables.catalog.value(sql, ino, bornUs, diedUs) !== undefined;
  }
}

/** The latest instant that has outlived a retention. `none` needs no time to pass, and so no clock. */
export function horizonOf({ hsm }: FileSystem, retentionMs: number): number {
  return retentionMs === 0 ? hsm.journal.settle() : hsm.gate.seenTime.horizonUs(retentionMs);
}
