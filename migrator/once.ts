// A single pass over the rules.
import { formatSize } from '../base/text/units.js';
import { reportFor, type Policy } from './policy.js';
import { hasFailed, type Report } from './report.js';
import { claimOf } from './rule-run.js';
import type { FileRule } from './rules/rule.js';

export interface Pass {
  readonly reports: Report[];
  /** False if something failed that no lower rule made good. */
  readonly succeeded: boolean;
}

async function hasWorkLeft({ place }: Policy, rule: FileRule): Promise<boolean> {
  let left = false;
  const request = { rule: claimOf(rule), above: [], unarchived: rule.on === 'close' };
  await place.port.candidates(request, ({ candidates }) => (left ||= candidates.length > 0), place.signal);
  return left;
}

/** Runs each rule once. Every file that is not yet archived counts as just closed. */
export async function runOnce(policy: Policy): Promise<Pass> {
  const { port, signal } = policy.place;
  const reports: Report[] = [];
  const failed = new Map<Report, FileRule>();
  for (const rule of policy.rules.snapshots) reports.push((await policy.takeSnapshot(rule)).report);
  for (const rule of policy.rules.files.filter(({ on, action }) => on !== 'cache_high' && action !== 'keep')) {
    const report = await policy.apply(
      rule,
      rule.on === 'close' ? { scope: { unarchived: true }, deferred: new Set() } : {},
    );
    reports.push(report);
    if (hasFailed(report)) failed.set(report, rule);
  }

  const { usedBytes, limitBytes } = await port.standing(undefined, signal);
  const highBytes = limitBytes * policy.marks.highMark;
  const idle = `The cache holds ${formatSize(usedBytes)}, below its high mark of ${formatSize(highBytes)}.`;
  if (usedBytes > highBytes) reports.push(...(await policy.relieve()));
  else reports.push(...policy.rulesOn('cache_high').map((rule) => ({ ...reportFor(rule), notes: new Set([idle]) })));

  const after = await port.standing(undefined, signal);
  if (after.unarchivedSinceUs !== null && policy.archiveDueUs(after.unarchivedSinceUs) <= after.nowUs) {
    reports.push(await policy.archiveOverdue());
  }

  let succeeded = true;
  for (const report of reports.filter(hasFailed)) {
    const rule = failed.get(report);
    const relieved = report.event === 'cache_high' && after.usedBytes <= limitBytes * policy.marks.lowMark;
    succeeded &&= relieved || (rule !== undefined && !(await hasWorkLeft(policy, rule)));
  }
  return { reports, succeeded };
}
