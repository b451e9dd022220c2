// Carries out one rule.
import { itemAt } from '../base/assert.js';
import { sleep, type Clock } from '../base/clock.js';
import type { Candidate, CandidateRequest } from '../fs/policy/candidates.js';
import type { Claim } from '../fs/policy/claims.js';
import type { FileVersion, MoveRequest } from '../fs/policy/moves.js';
import type { PolicyPort } from '../fs/policy/port.js';
import type { Setbacks } from './backoff.js';
import { batches, layOut, rank, sameGroup } from './ranking.js';
import type { Report } from './report.js';
import type { FileRule } from './rules/rule.js';

/** Of more candidates than this, the best are moved and the rest are asked for again. */
const MOST_HELD = 100_000;
const BATCH = { bytes: 2 ** 32, files: 20_000, rateSeconds: 5 };
const MOST_LISTED_FAILURES = 20;

export interface Workplace {
  readonly port: PolicyPort;
  readonly clock: Clock;
  readonly signal: AbortSignal;
  readonly dryRun: boolean;
}

export interface Task {
  readonly rule: FileRule;
  readonly setbacks: Setbacks;
  readonly above: readonly { readonly name: string; readonly claim: Claim }[];
  readonly scope?: Pick<CandidateRequest, 'changed' | 'unarchived' | 'aheadMs'>;
  /** Files that are open for writing, or change before their turn, are put here instead of being moved. */
  readonly deferred?: Set<number>;
  /** The run ends when the cache is down to `goalBytes`. `usedBytes` is kept up to date. */
  readonly cache?: { readonly goalBytes: number; readonly leastStepBytes: number; usedBytes: number };
  /** The most that may be brought to disk. */
  readonly roomBytes?: number;
}

export function claimOf({ where, action, target }: FileRule, failed: Claim['failed'] = []): Claim {
  return { where, action, copies: target?.length ?? 1, failed };
}

/** One run of one rule: asks for its files, ranks them, and has them moved within its caps and its rate. */
export class RuleRun {
  constructor(
    private readonly place: Workplace,
    private readonly task: Task,
    private readonly report: Report,
  ) {}

  async run(): Promise<void> {
    for (let more = true; more && this.#wantedBytes() > 0;) {
      const before = this.report.files;
      const { ranked, cut } = await this.#gather();
      for (let next = 0; next < ranked.length && this.#wantedBytes() > 0 && !this.report.unfinished;) {
        const chosen = this.#choose(ranked, next);
        next += chosen.length;
        await this.#move(chosen);
      }
      more = cut && this.report.files > before && !this.report.unfinished;
    }
  }

  #wantedBytes(): number {
    const { cache } = this.task;
    if (!cache) return Infinity;
    return cache.usedBytes > cache.goalBytes ? Math.max(cache.leastStepBytes, cache.usedBytes - cache.goalBytes) : 0;
  }

  async #gather(): Promise<{ ranked: Candidate[]; cut: boolean }> {
    const { port, clock, signal } = this.place;
    const { rule, setbacks, above, scope, deferred, roomBytes = Infinity } = this.task;
    const { taken, notes } = this.report;
    const request = { rule: claimOf(rule, setbacks.resting), above: above.map(({ claim }) => claim), ...scope };
    let held: Candidate[] = [];
    let [offered, cut] = [0, false];
    // If every file is going to move, it does not matter which are found first.
    const takesAll = !this.task.cache && Math.min(rule.maxFiles, rule.maxBytes, roomBytes) === Infinity;
    const enough = takesAll && !this.place.dryRun ? MOST_HELD : undefined;
    taken.clear();
    await port.candidates(
      { ...request, keepHotMs: rule.keepHotMs, enough },
      (page) => {
        cut ||= (offered += page.candidates.length) >= (enough ?? Infinity);
        for (const [index, { name }] of above.entries()) {
          if (page.taken[index]) taken.set(name, (taken.get(name) ?? 0) + page.taken[index]);
        }
        for (const file of page.candidates) {
          if (deferred && file.open) deferred.add(file.ino);
          else if (file.bytes > rule.maxBytes)
            notes.add('Some files are larger than max_bytes, so it never moves them.');
          else if (file.bytes > roomBytes) notes.add('Some files do not fit under the high mark.');
          else held.push(file);
        }
        if (held.length > 2 * MOST_HELD) [held, cut] = [rank(held, rule, clock.nowUs()).slice(0, MOST_HELD), true];
      },
      signal,
    );
    return { ranked: rank(held, rule, clock.nowUs()), cut };
  }

  /** The next files by rank. It goes on to the end of a group, unless that would more than double what is wanted. */
  #choose(ranked: readonly Candidate[], start: number): Candidate[] {
    const { rule, roomBytes = Infinity } = this.task;
    const { report } = this;
    const wantedBytes = this.#wantedBytes();
    let [end, bytes] = [start, 0];
    for (let file = ranked[end]; file; file = ranked[++end]) {
      if (bytes >= 2 * wantedBytes || (bytes >= wantedBytes && !sameGroup(itemAt(ranked, end - 1), file, rule))) break;
      bytes += file.bytes;
      const limit = [
        report.files + end - start >= rule.maxFiles && 'max_files',
        report.bytes + bytes > rule.maxBytes && 'max_bytes',
        report.bytes + bytes > roomBytes && 'the high mark',
      ].find(Boolean);
      if (!limit) continue;
      report.notes.add(`It stops at ${limit}.`);
      report.unfinished = true;
      break;
    }
    return ranked.slice(start, end);
  }

  async #move(chosen: readonly Candidate[]): Promise<void> {
    const { clock, signal, dryRun } = this.place;
    const { rule } = this.task;
    const batchBytes = Math.min(BATCH.bytes, rule.bytesPerSecond * BATCH.rateSeconds);
    for (const batch of batches(layOut(chosen, rule), batchBytes, BATCH.files)) {
      const [startUs, before] = [clock.monotonicUs(), this.report.bytes];
      await this.#moveBatch(batch);
      const dueMs = ((this.report.bytes - before) / rule.bytesPerSecond) * 1000;
      const earlyMs = Math.min(dueMs, dueMs - (clock.monotonicUs() - startUs) / 1000);
      if (earlyMs > 0 && !dryRun) await sleep(clock, earlyMs, signal);
    }
  }

  async #moveBatch(batch: readonly Candidate[][]): Promise<void> {
    const { rule, setbacks, cache } = this.task;
    const { report } = this;
    const request: MoveRequest = {
      rule: rule.name,
      bytes: batch.flat().reduce((sum, { bytes }) => sum + bytes, 0),
      action: rule.action as MoveRequest['action'],
      groups: batch.map((group) => group.map(({ ino, version }): FileVersion => [ino, version])),
      target: rule.target,
      keepHotMs: rule.keepHotMs,
      goalBytes: cache?.goalBytes,
    };
    const outcome = await this.place.port.move(request, this.place.signal);
    if (cache) cache.usedBytes = outcome.usedBytes;
    const changed = new Set(outcome.changed);
    const causes = new Map(outcome.failures.map(({ ino, cause }) => [ino, cause]));
    report.changed += changed.size;
    for (const ino of changed) this.task.deferred?.add(ino);
    for (const file of batch.flat().filter(({ ino }) => !changed.has(ino))) {
      const cause = causes.get(file.ino);
      setbacks.noteFile(file.ino, cause !== undefined);
      if (cause !== undefined) {
        if (report.failures.length < MOST_LISTED_FAILURES) report.failures.push({ path: file.path, cause });
        continue;
      }
      report.files++;
      report.bytes += file.bytes;
      if (this.place.dryRun) report.chosen.push(file);
    }
  }
}
