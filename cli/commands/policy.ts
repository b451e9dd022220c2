// The commands that check, explain and run the rules.
import type { Command } from 'commander';
import { locate } from '../../daemon/control/locate.js';
import type { LogSink } from '../../daemon/logging.js';
import { UsageError } from '../../base/errors.js';
import { display, toText } from '../../base/text/names.js';
import { formatDuration, formatSize } from '../../base/text/units.js';
import { newReport, type Report } from '../../migrator/report.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, printJson, printRows, say, warn, writeLines } from '../output.js';
import { sentencesOf, type LogFields } from '../terminal/log-sentences.js';

interface PolicyFlags extends Reporting {
  readonly rules?: string;
  readonly once?: boolean;
  readonly dryRun?: boolean;
}

function ago(timeUs: number): string {
  return `${formatDuration(Math.max(0, Date.now() - timeUs / 1000))} ago`;
}

function reportJson(report: Report, dryRun: boolean): unknown {
  const { rule, event, action, where = null, files, bytes, changed, error = null } = report;
  const chosen = report.chosen.map(({ path, state, sizeBytes, bytes, accessUs }) => {
    return { path: toText(path), state, size_bytes: sizeBytes, bytes, idle_seconds: Date.now() / 1e3 - accessUs / 1e6 };
  });
  return {
    ...{ rule, event, action, where, files, bytes, changed, error, notes: [...report.notes] },
    taken_by: Object.fromEntries(report.taken),
    failures: report.failures.map(({ path, cause }) => ({ path: toText(path), error: cause })),
    ...(dryRun && { chosen }),
  };
}

function summaryOf({ action, files, bytes, notes, error, failures }: Report, dryRun: boolean): string {
  const amount = [files > 0 && count(files, 'file'), bytes > 0 && formatSize(bytes)].filter(Boolean).join(', ');
  const done = action === 'pin' ? 'pinned' : `${action.replace(/e$/, '')}ed`;
  if (amount) return `${dryRun ? `would ${action}` : done} ${amount}`;
  if (error !== undefined || failures.length > 0) return 'failed';
  if (action !== 'snapshot') return `no files to ${action}`;
  return notes.size === 0 ? 'not due' : dryRun ? 'due' : 'done';
}

function sayReport(report: Report, dryRun: boolean): void {
  const { rule, event, where, changed } = report;
  say(`${rule} (on ${event}): ${summaryOf(report, dryRun)}`);
  if (dryRun && where !== undefined && where !== 'true') say(`  where ${where.replace(/\s*\n\s*/g, ' ')}`);
  for (const note of report.notes) say(`  ${note}`);
  for (const [name, taken] of report.taken) say(`  Left to the higher rule ${name}: ${count(taken, 'file')}.`);
  if (changed > 0) say(`  Left alone, having changed meanwhile: ${count(changed, 'file')}.`);
  for (const { path, state, bytes, accessUs } of report.chosen) {
    say(`  ${toText(path)}  (${formatSize(bytes)}, ${state}, last read ${ago(accessUs)})`);
  }
}

/** The fields that the migrator logs for one run of a rule. */
type LoggedRun = Pick<Report, 'rule' | 'action' | 'files' | 'bytes'> & {
  readonly changed?: number;
  readonly cause?: string;
  readonly notes?: string[];
  readonly failures?: { path: string; cause: string }[];
};

function describeRun(fields: LogFields): string[] | undefined {
  if (fields.rule === undefined) return undefined;
  const { rule, action, files, bytes, changed = 0, cause, notes = [], failures = [] } = fields as LoggedRun;
  const summary = summaryOf({ ...newReport(rule, '', action), files, bytes, notes: new Set(notes) }, false);
  const causes = [...(cause === undefined ? [] : [cause]), ...failures.map((one) => `${one.path}: ${one.cause}`)];
  const outcome =
    causes.length === 0 ? summary : `${files + bytes > 0 ? `${summary}, then ` : ''}failed, and will be tried later`;
  const left = changed > 0 ? [`Left alone, having changed meanwhile: ${count(changed, 'file')}.`] : [];
  return [`Rule ${rule}: ${outcome}.`, ...causes, ...notes, ...left];
}

/** A terminal that has gone away must not stop the migrator. */
function watchedLog(): LogSink {
  process.stderr.on('error', () => undefined);
  return { write: (line) => writeLines(process.stderr, sentencesOf(line, describeRun)) };
}

async function migrator(mnt: string, flags: PolicyFlags): Promise<void> {
  const { rules, once, dryRun = false, json } = flags;
  if (json && !once && !dryRun)
    throw new UsageError('--json goes with --once or --dry-run. Away from a terminal the log is JSON.');
  const { runMigrator, runPass } = await import('../../migrator/commands.js');
  if (!once && !dryRun) return runMigrator(locate(mnt), rules, process.stderr.isTTY ? watchedLog() : undefined);

  const { reports, succeeded } = await runPass(locate(mnt), rules, dryRun);
  if (json) printJson(reports.map((report) => reportJson(report, dryRun)));
  else if (reports.length === 0) say('No rule moves anything.');
  else for (const report of reports) sayReport(report, dryRun);
  for (const { rule, error, failures } of reports) {
    if (error !== undefined) warn(`Rule ${rule} failed: ${error}`);
    for (const { path, cause } of failures) warn(`Rule ${rule} failed for ${display(path)}: ${cause}`);
  }
  if (!succeeded) process.exitCode = 1;
}

async function explain(named: string, flags: PolicyFlags): Promise<void> {
  const { explainFile } = await import('../../migrator/commands.js');
  const { formatTime } = await import('../../base/text/times.js');
  const { state, sizeBytes, accessUs, rules, maxUnarchivedMs, remarks } = await explainFile(locate(named), flags.rules);
  const rows = rules.map(({ rule: { name, priority, on = null, action, where }, outcome, fromUs, reason }, index) => {
    const from = fromUs === null || fromUs > Number.MAX_SAFE_INTEGER ? null : formatTime(fromUs);
    return { rule: name, priority, on, action, where, outcome, from, reason, notes: remarks[index] ?? [] };
  });
  if (flags.json) return printJson({ path: named, state, size_bytes: sizeBytes, rules: rows });
  say(`${named}: ${state}, ${formatSize(sizeBytes)}, last read ${ago(accessUs)}`);
  if (rows.length === 0) say('There are no rules for files.');
  await printRows(flags, rows, {
    RULE: (row) => row.rule,
    PRIORITY: (row) => row.priority,
    OUTCOME: (row) => row.outcome.replace('_', ' '),
    WHY: (row) => row.reason,
  });
  for (const { rule, notes } of rows) say(...notes.map((note) => `Rule ${rule}: ${note}`));
  if (state === 'resident')
    say(`In any case the migrator archives a change within ${formatDuration(maxUnarchivedMs)} (max_unarchived).`);
}

export function addPolicyCommands(program: Command): void {
  const rules = ['--rules <file>', 'the rules (default: STORE/rules.toml)'] as const;
  reporting(
    define(
      program,
      'migrator <mnt>',
      'move data by rules, until stopped; SIGHUP reloads them',
      'varve migrator /mnt/data',
      'varve migrator /mnt/data --rules new.toml --dry-run',
    )
      .option(...rules)
      .option('--once', 'run each rule once, and end')
      .option('--dry-run', 'show what each rule would move and why, and end'),
  ).action(migrator);
  reporting(
    define(
      program,
      'explain <path>',
      'say which rule applies to a file, and when',
      'varve explain /mnt/data/film.mov',
    ).option(...rules),
  ).action(explain);
}
