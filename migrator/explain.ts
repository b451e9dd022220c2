// Explains what the rules will do with a file.
import { firstOf, itemAt } from '../base/assert.js';
import type { Assessment, Verdict } from '../fs/policy/assess.js';
import type { PolicyPort } from '../fs/policy/port.js';
import type { Bytes } from '../base/text/names.js';
import { formatDuration, formatSize } from '../base/text/units.js';
import { claimOf } from './rule-run.js';
import { rulesAbove, type FileRule, type Rules } from './rules/rule.js';

export type Outcome = 'applies' | 'later' | 'done' | 'overruled' | 'blocked' | 'no_match';

export interface RuleExplanation {
  readonly rule: FileRule;
  readonly outcome: Outcome;
  /** From when its condition holds, if the file is left alone. */
  readonly fromUs: number | null;
  readonly reason: string;
}

export interface Explanation extends Omit<Assessment, 'verdicts' | 'timesUs'> {
  readonly rules: RuleExplanation[];
}

function occasion({ on, everyMs }: FileRule): string {
  if (on === 'schedule') return `at its next run (every ${formatDuration(everyMs)})`;
  return on === 'close' ? 'when the file is next written and closed' : 'when the cache is over its high mark';
}

function judge(
  rule: FileRule,
  { obstacle, workBytes }: Verdict,
  fromUs: number | null,
  winner: FileRule | undefined,
  nowUs: number,
): Pick<RuleExplanation, 'outcome' | 'reason'> {
  if (fromUs === null) return { outcome: 'no_match', reason: 'its condition does not hold' };
  if (winner) return { outcome: 'overruled', reason: `"${winner.name}" comes first` };
  if (obstacle !== null) return { outcome: 'blocked', reason: obstacle };
  if (rule.action !== 'keep' && workBytes === null)
    return { outcome: 'done', reason: `nothing is left to ${rule.action}` };
  const deed =
    rule.action === 'keep'
      ? 'keeps it from all rules below'
      : `will ${rule.action} ${workBytes ? formatSize(workBytes) : 'it'} ${occasion(rule)}`;
  if (fromUs <= nowUs) return { outcome: 'applies', reason: deed };
  return { outcome: 'later', reason: `matches in ${formatDuration((fromUs - nowUs) / 1000)}, and then ${deed}` };
}

/** What each rule will do with a file, in order of precedence. */
export async function explain(port: PolicyPort, rules: Rules, path: Bytes): Promise<Explanation> {
  const { verdicts, timesUs, ...file } = await port.assess(
    path,
    rules.files.map((rule) => claimOf(rule)),
  );
  const verdictOf = (rule: FileRule): Verdict => itemAt(verdicts, rules.files.indexOf(rule));
  const explained = rules.files.map((rule): RuleExplanation => {
    const verdict = verdictOf(rule);
    const winnerAt = (time: number): FileRule | undefined =>
      rulesAbove(rules, rule).find((other) => verdictOf(other).holds[time] && verdictOf(other).obstacle === null);
    const free = verdict.holds.findIndex((holds, time) => holds && !winnerAt(time));
    const first = free >= 0 ? free : verdict.holds.indexOf(true);
    const fromUs = timesUs[first] ?? null;
    return { rule, fromUs, ...judge(rule, verdict, fromUs, winnerAt(first), firstOf(timesUs)) };
  });
  return { ...file, rules: explained };
}
