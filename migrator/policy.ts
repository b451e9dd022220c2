// Runs the rules that an event calls for.
import { must } from '../base/assert.js';
import { DaemonGone } from '../daemon/control/client.js';
import type { Marks } from '../daemon/methods/policy.js';
import { Failure } from '../base/errors.js';
import { display } from '../base/text/names.js';
import { formatDuration, formatSize } from '../base/text/units.js';
import { Setbacks } from './backoff.js';
import { hasFailed, newReport, type Report } from './report.js';
import { claimOf, RuleRun, type Task, type Workplace } from './rule-run.js';
import {
  archives,
  generalTarget,
  releases,
  rulesAbove,
  type FileRule,
  type RuleEvent,
  type Rules,
  type SnapshotRule,
} from './rules/rule.js';
import { planSnapshots } from './snapshots.js';

/** Archiving takes time, so it starts when this share of `max_unarchived` has passed. */
const BOUND_SHARE = 0.75;
const CENTURY_MS = 100 * 365 * 86_400_000;

/** What each event makes the rules do. When the events come is the business of `events.ts`. */
export class Policy {
  readonly #setbacks: Map<FileRule, Setbacks>;

  constructor(
    readonly place: Workplace,
    readonly rules: Rules,
    readonly marks: Marks,
  ) {
    this.#setbacks = new Map(rules.files.map((rule) => [rule, new Setbacks(place.clock)]));
  }

  rulesOn(event: RuleEvent): FileRule[] {
    return this.rules.files.filter(({ on, action }) => on === event && action !== 'keep');
  }

  setbacksOf(rule: FileRule): Setbacks {
    return must(this.#setbacks.get(rule), 'each rule has its setbacks');
  }

  /** One run of a rule. One that is backing off does nothing, and counts as unfinished. */
  async apply(rule: FileRule, options: Partial<Task> = {}, report = reportFor(rule)): Promise<Report> {
    const setbacks = this.setbacksOf(rule);
    report.rested = setbacks.waitMs > 0 || setbacks.resting.length > 0;
    if (setbacks.waitMs > 0) return Object.assign(report, { unfinished: true });
    const above = rulesAbove(this.rules, rule).map((other) => ({
      name: other.name,
      claim: claimOf(other, this.setbacksOf(other).failed),
    }));
    await this.#attempt(report, async () => {
      const roomBytes = archives(rule) || releases(rule) ? Infinity : await this.#roomBytes();
      await new RuleRun(this.place, { rule, setbacks, above, roomBytes, ...options }, report).run();
    });
    setbacks.noteRun(report.error !== undefined);
    return report;
  }

  /** Frees the cache down to its low mark: history first, then cold ranges rule by rule, and only then hot ones. */
  async relieve(): Promise<Report[]> {
    const { port, signal } = this.place;
    const { usedBytes, limitBytes } = await port.standing(undefined, signal);
    const cache = {
      goalBytes: Math.floor(limitBytes * this.marks.lowMark),
      leastStepBytes: limitBytes / 100,
      usedBytes,
    };
    const runs = this.rulesOn('cache_high').map((rule) => ({ rule, report: reportFor(rule) }));
    const history = newReport('(history)', 'cache_high', 'migrate');
    const keepHotMs = Math.max(0, ...runs.map(({ rule }) => rule.keepHotMs ?? 0));

    for (const sparing of keepHotMs > 0 ? [true, false] : [false]) {
      if (cache.usedBytes <= cache.goalBytes) break;
      await this.#attempt(history, async () => {
        if (!runs.some(({ rule }) => releases(rule))) return;
        const request = { goalBytes: cache.goalBytes, target: generalTarget(this.rules) };
        const outcome = await port.migrateHistory({ ...request, keepHotMs: sparing ? keepHotMs : 0 }, signal);
        const cleanedBytes = cache.usedBytes - outcome.usedBytes - outcome.bytes;
        if (cleanedBytes > 0) history.notes.add(`Cleaning the log frees ${formatSize(cleanedBytes)}.`);
        history.bytes += outcome.bytes;
        cache.usedBytes = outcome.usedBytes;
      });
      for (const { rule, report } of runs) {
        if (report.unfinished || hasFailed(report)) continue;
        await this.apply(rule, { cache, ...(!sparing && { rule: { ...rule, keepHotMs: undefined } }) }, report);
      }
    }
    if (cache.usedBytes > cache.goalBytes) {
      const left = `${formatSize(cache.usedBytes)}, above its low mark of ${formatSize(cache.goalBytes)}`;
      runs.at(-1)?.report.notes.add(`The cache stays at ${left}: the rules can free no more of it now.`);
    }
    return [
      ...(history.bytes > 0 || history.notes.size > 0 || history.error ? [history] : []),
      ...runs.map(({ report }) => report),
    ];
  }

  /** When data that has waited since `sinceUs` must set out for the archive. */
  archiveDueUs(sinceUs: number): number {
    return sinceUs + this.marks.maxUnarchivedMs * 1000 * BOUND_SHARE;
  }

  /** Archives everything, whatever the rules keep or cap. Each file goes where the rule that would get it one day says. */
  async archiveOverdue(): Promise<Report> {
    const { port, clock, signal } = this.place;
    const report = newReport('(max_unarchived)', 'bound', 'archive');
    report.notes.add(`No change may wait for the archive longer than ${formatDuration(this.marks.maxUnarchivedMs)}.`);
    for (const rule of this.rules.files.filter(archives)) {
      const uncapped = { maxFiles: Infinity, maxBytes: Infinity, bytesPerSecond: Infinity, keepHotMs: undefined };
      const task: Task = {
        rule: { ...rule, ...uncapped, action: 'archive' },
        setbacks: new Setbacks(clock),
        above: [],
        scope: { unarchived: true, aheadMs: CENTURY_MS },
      };
      await this.#attempt(report, () => new RuleRun(this.place, task, report).run());
    }
    report.error = undefined;
    await this.#attempt(report, () => port.sync(generalTarget(this.rules), signal));
    return report;
  }

  /** `nextUs` is on the monotonic clock. */
  async takeSnapshot(rule: SnapshotRule): Promise<{ report: Report; nextUs: number }> {
    const { port, clock } = this.place;
    const report = newReport(rule.name, 'schedule', 'snapshot');
    const { create, remove, waitUs } = planSnapshots(rule, await port.snapshots(), clock.nowUs());
    const nextUs = clock.monotonicUs() + waitUs;
    await this.#attempt(report, async () => {
      if (create.length + remove.length > 0) await port.changeSnapshots(create, remove);
      for (const name of create) report.notes.add(`New snapshot: ${display(name)}`);
      for (const name of remove) report.notes.add(`Expired snapshot: ${display(name)}`);
    });
    return { report, nextUs };
  }

  async #roomBytes(): Promise<number> {
    const { usedBytes, limitBytes } = await this.place.port.standing(undefined, this.place.signal);
    return Math.max(0, limitBytes * this.marks.highMark - usedBytes);
  }

  /** A failure that the daemon can explain goes in the report. An abort, a lost connection or a bug ends the work. */
  async #attempt(report: Report, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.place.signal.throwIfAborted();
      if (!(error instanceof Failure) || error instanceof DaemonGone) throw error;
      report.error = error.message;
    }
  }
}

export function reportFor({ name, on, action, where }: FileRule): Report {
  return newReport(name, on ?? 'any', action, where);
}
