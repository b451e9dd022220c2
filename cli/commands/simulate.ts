// The command that replays a trace against rules.
import { Option, type Command } from 'commander';
import { firstOf, itemAt } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { DEFAULT_PRESET, PRESET_NAMES, type PresetName } from '../../devices/robot/presets.js';
import { formatDuration, formatSize } from '../../base/text/units.js';
import { DEFAULT_RULES } from '../../migrator/default-rules.js';
import type { Result, Scenario } from '../../simulator/simulate.js';
import type { TimeUnit, Trace } from '../../simulator/trace.js';
import { generate, WORKLOAD_NAMES, type Workload } from '../../simulator/workloads.js';
import { define, repeated, reporting, scale, size, whole, type Reporting } from '../define.js';
import { printRows, warn } from '../output.js';

interface SimulateFlags extends Reporting {
  readonly trace?: string;
  readonly timeUnit?: TimeUnit;
  readonly workload?: Workload;
  readonly files?: number;
  readonly seed?: number;
  readonly printTrace?: boolean;
  readonly rules?: string[];
  readonly preset?: PresetName;
  readonly drives?: number;
  readonly tapes?: number;
  readonly tapeSize?: number;
  readonly cacheSize?: number;
  readonly segmentSize?: number;
  readonly highMark?: number;
  readonly lowMark?: number;
  readonly maxUnarchived?: string;
}

const TRACE_LIMIT_BYTES = 64 * 2 ** 20;
const DEFAULT_FILES = 4000;

async function traceOf({ trace, timeUnit, workload, files = DEFAULT_FILES, seed = 1 }: SimulateFlags): Promise<Trace> {
  if (workload) return generate(workload, files, seed);
  if (trace === undefined) throw new UsageError(`Give --trace FILE, or --workload ${WORKLOAD_NAMES.join(' or ')}.`);
  const { readTextFile } = await import('../../daemon/text-file.js');
  const { parseTrace } = await import('../../simulator/trace.js');
  return parseTrace(readTextFile(trace, TRACE_LIMIT_BYTES), trace, timeUnit);
}

/** The flags go through the checks of varve.toml, and get its defaults. */
async function storeOf(flags: SimulateFlags): Promise<Pick<Scenario, 'marks' | 'hardware'>> {
  const { checkSettings, STORE_FORMAT } = await import('../../daemon/config.js');
  const { segmentWithin } = await import('../../daemon/store/flags.js');
  const { cacheSize, highMark, lowMark, preset = DEFAULT_PRESET, drives, tapes, tapeSize } = flags;
  const { segmentSize = segmentWithin(Math.min((cacheSize ?? Infinity) / 8, (tapeSize ?? Infinity) / 4)) } = flags;
  const { cache, archive } = checkSettings(
    {
      format: STORE_FORMAT,
      cache: { size: cacheSize, segment_size: segmentSize, high_mark: highMark, low_mark: lowMark },
      archive: { max_unarchived: flags.maxUnarchived },
      pools: { main: { library: 'model' } },
    },
    'The simulated store',
  );
  return {
    marks: { highMark: cache.high_mark, lowMark: cache.low_mark, maxUnarchivedMs: archive.max_unarchived },
    hardware: {
      ...{ preset, drives, tapes, tapeBytes: tapeSize, cacheBytes: cache.size, segmentBytes: cache.segment_size },
      longestWaitSeconds: archive.longest_wait / 1000,
    },
  };
}

function rowOf(rules: string, result: Result) {
  const { filesRead, hits, waitsSeconds: waits } = result;
  const total = waits.reduce((sum, seconds) => sum + seconds, 0);
  return {
    rules,
    requests: waits.length,
    files_read: filesRead,
    hit_rate: filesRead > 0 ? hits / filesRead : null,
    loads: result.loads,
    wait_seconds: total,
    mean_wait_seconds: total / Math.max(1, waits.length),
    p95_wait_seconds: waits[Math.ceil(waits.length * 0.95) - 1] ?? 0,
    longest_wait_seconds: waits.at(-1) ?? 0,
    write_wait_seconds: result.writeWaitSeconds,
    bytes_read: result.bytesRead,
    bytes_written: result.bytesWritten,
    scale: result.scale,
    segment_bytes: result.segmentBytes,
    problems: result.problems,
  };
}

async function simulate(flags: SimulateFlags): Promise<void> {
  const trace = await traceOf(flags);
  if (flags.printTrace) {
    const { formatTrace } = await import('../../simulator/trace.js');
    return void process.stdout.write(formatTrace(trace));
  }
  const { readTextFile } = await import('../../daemon/text-file.js');
  const { parseRules } = await import('../../migrator/rules/parse.js');
  const { MODEL_STORE, simulate: replay } = await import('../../simulator/simulate.js');
  const store = await storeOf(flags);
  const texts = flags.rules?.map((file) => [file, readTextFile(file)] as const) ?? [['(default)', DEFAULT_RULES]];
  const policies = await Promise.all(texts.map(([file, text]) => parseRules(text, file, MODEL_STORE)));
  const stop = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stop.abort(new Failure('Cancelled.')));

  const rows: ReturnType<typeof rowOf>[] = [];
  for (const [index, rules] of policies.entries()) {
    rows.push(rowOf(itemAt(texts, index)[0], await replay({ trace, rules, ...store }, stop.signal)));
  }
  const time = (seconds: number): string => formatDuration(seconds * 1000);
  await printRows(flags, rows, {
    RULES: (row) => row.rules,
    'HIT RATE': (row) => (row.hit_rate === null ? '-' : `${(100 * row.hit_rate).toFixed(1)}%`),
    LOADS: (row) => row.loads,
    'MEAN WAIT': (row) => time(row.mean_wait_seconds),
    'P95 WAIT': (row) => time(row.p95_wait_seconds),
    'ALL WAITS': (row) => time(row.wait_seconds),
    'WRITERS WAIT': (row) => time(row.write_wait_seconds),
    RECALLED: (row) => formatSize(row.bytes_read),
    ARCHIVED: (row) => formatSize(row.bytes_written),
  });
  for (const { rules, problems } of rows) for (const problem of problems) warn(`${rules}: rule ${problem}`);
  const { segment_bytes: segmentBytes } = firstOf(rows);
  if (segmentBytes > store.hardware.segmentBytes) {
    warn(`To hold a trace this large, the model used segments of ${formatSize(segmentBytes)}.`);
  }
}

export function addSimulateCommand(program: Command): void {
  const generated = (option: Option): Option => option.conflicts('trace');
  reporting(
    define(
      program,
      'simulate',
      'replay an access trace against rules, on a virtual clock',
      'varve simulate --workload projects --rules old.toml --rules new.toml',
      'varve simulate --trace week.csv --cache-size 2TB --preset lto9',
    )
      .option('--trace <file>', 'a CSV file with the columns time, op, path, size and offset')
      .addOption(
        new Option('--time-unit <unit>', "of its bare numbers; a spreadsheet's dates are days (default: seconds)")
          .choices(['seconds', 'days'] satisfies TimeUnit[])
          .conflicts('workload'),
      )
      .addOption(generated(new Option('--workload <name>', 'a generated trace').choices(WORKLOAD_NAMES)))
      .addOption(
        generated(new Option('--files <n>', `its size (default: ${DEFAULT_FILES})`).argParser(whole(1, 200_000))),
      )
      .addOption(generated(new Option('--seed <n>', 'its random seed (default: 1)').argParser(whole(0, 2 ** 32))))
      .option('--print-trace', 'print the trace as CSV, and simulate nothing')
      .option('--rules <file>', 'the policy; repeat it to compare several (default: those of a new store)', repeated)
      .option('--cache-size <size>', 'as for init', size)
      .option('--segment-size <size>', 'as for init', size)
      .addOption(new Option('--preset <name>', 'as for init').choices(PRESET_NAMES))
      .option('--drives <n>', 'as for init', whole(1, 64))
      .option('--tapes <n>', 'as for init, in each pool that the rules name', whole(1, 9999))
      .option('--tape-size <size>', 'as for init', size)
      .option('--high-mark <share>', 'as in varve.toml', scale)
      .option('--low-mark <share>', 'as in varve.toml', scale)
      .option('--max-unarchived <duration>', 'as in varve.toml'),
  ).action(simulate);
}
