// Waits for each kind of event in a loop of its own, so that slow work for one cannot make another late.
import { sleep } from '../base/clock.js';
import type { Seen, Standing } from '../fs/policy/standing.js';
import { Backoff } from './backoff.js';
import type { Policy } from './policy.js';
import { hasFailed, type Report } from './report.js';
import type { FileRule, RuleEvent, SnapshotRule } from './rules/rule.js';

/** Between two looks at a store that keeps changing. */
const IDLE_PAUSE_MS = 1000;
const LONGEST_RETRY_MS = 60_000;
const MOST_DEFERRED = 10_000;

/** How far the closing of files has been followed. It outlasts a reload and a restart of the daemon. */
export interface Progress {
  closedThroughUs: number | undefined;
  stillOpen: number[];
}

export class Events {
  constructor(
    private readonly policy: Policy,
    private readonly progress: Progress,
    private readonly onReport: (report: Report) => void,
  ) {}

  /** They end only by rejecting. The caller then aborts the policy's signal, which ends the others. */
  loops(): Promise<never>[] {
    const { policy } = this;
    return [
      ...policy.rules.snapshots.map((rule) => this.#snapshots(rule)),
      ...policy.rulesOn('schedule').map((rule) => this.#schedule(rule)),
      ...(policy.rulesOn('close').length > 0 ? [this.#closes()] : []),
      ...(policy.rulesOn('cache_high').length > 0 ? [this.#cacheHigh()] : []),
      this.#bound(),
    ];
  }

  async #schedule(rule: FileRule): Promise<never> {
    const { clock } = this.policy.place;
    for (;;) {
      const startUs = clock.monotonicUs();
      this.onReport(await this.policy.apply(rule));
      const leftMs = Math.min(rule.everyMs, rule.everyMs - (clock.monotonicUs() - startUs) / 1000);
      await this.#sleep(this.policy.setbacksOf(rule).waitMs || Math.max(leftMs, rule.everyMs / 10));
    }
  }

  async #snapshots(rule: SnapshotRule): Promise<never> {
    for (const backoff = new Backoff(); ;) {
      const { report, nextUs } = await this.policy.takeSnapshot(rule);
      this.onReport(report);
      backoff.note(hasFailed(report));
      const leftMs = (nextUs - this.policy.place.clock.monotonicUs()) / 1000;
      await this.#sleep(backoff.delayMs || Math.min(rule.everyMs, leftMs));
    }
  }

  /** Until it has a time to go on from, every file that is not archived counts as just closed. */
  async #closes(): Promise<never> {
    const { policy, progress } = this;
    const backoff = new Backoff(LONGEST_RETRY_MS);
    for (let standing = await this.#standing(); ;) {
      const { closedThroughUs: afterUs, stillOpen: also } = progress;
      const scope = afterUs === undefined ? { unarchived: true } : { changed: { afterUs, also } };
      const deferred = new Set<number>();
      const reports: Report[] = [];
      for (const rule of policy.rulesOn('close')) reports.push(await policy.apply(rule, { scope, deferred }));
      reports.forEach(this.onReport);
      const resting = policy.rulesOn('close').flatMap((rule) => policy.setbacksOf(rule).resting);
      const again = [...deferred, ...resting];
      const finished = again.length <= MOST_DEFERRED && !reports.some((report) => report.unfinished || report.error);
      if (finished) Object.assign(progress, { closedThroughUs: standing.lastRecordUs, stillOpen: again });
      backoff.note(!finished && reports.every(({ files }) => files === 0));
      const idle = finished && reports.every(({ files }) => files === 0);
      await this.#sleep(backoff.delayMs || Math.min(this.#pauseMs('close'), idle ? IDLE_PAUSE_MS : Infinity));
      standing = await this.#standing(finished && again.length === 0 ? standing : undefined);
    }
  }

  /** Once over the high mark it keeps at it until the low mark is reached. */
  async #cacheHigh(): Promise<never> {
    const { highMark, lowMark } = this.policy.marks;
    const backoff = new Backoff(LONGEST_RETRY_MS);
    for (let standing = await this.#standing(); ; standing = await this.#standing(standing)) {
      if (standing.usedBytes <= standing.limitBytes * highMark) continue;
      for (backoff.note(false); standing.usedBytes > standing.limitBytes * lowMark;) {
        const reports = await this.policy.relieve();
        reports.forEach(this.onReport);
        backoff.note(reports.every(({ bytes }) => bytes === 0));
        standing = await this.#standing();
        if (standing.usedBytes <= standing.limitBytes * lowMark) break;
        await this.#sleep(Math.max(backoff.delayMs, this.#pauseMs('cache_high')));
        standing = await this.#standing();
        if (backoff.failing && standing.usedBytes <= standing.limitBytes * highMark) break;
      }
    }
  }

  async #bound(): Promise<never> {
    for (const backoff = new Backoff(); ;) {
      const standing = await this.#standing();
      const { unarchivedSinceUs: sinceUs, nowUs } = standing;
      if (sinceUs === null) {
        await this.#standing(standing);
      } else if (this.policy.archiveDueUs(sinceUs) > nowUs) {
        await this.#sleep((this.policy.archiveDueUs(sinceUs) - nowUs) / 1000);
      } else {
        const report = await this.policy.archiveOverdue();
        this.onReport(report);
        backoff.note(hasFailed(report));
        await this.#sleep(backoff.delayMs || IDLE_PAUSE_MS);
      }
    }
  }

  /** The rules of one event run together, so the shortest pause counts. */
  #pauseMs(event: RuleEvent): number {
    return Math.min(...this.policy.rulesOn(event).map(({ everyMs }) => everyMs));
  }

  #standing(seen?: Seen): Promise<Standing> {
    const { port, signal } = this.policy.place;
    return port.standing(seen && { lastRecordUs: seen.lastRecordUs, usedBytes: seen.usedBytes }, signal);
  }

  #sleep(ms: number): Promise<void> {
    return sleep(this.policy.place.clock, ms, this.policy.place.signal);
  }
}
