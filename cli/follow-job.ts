// Shows the plan and the progress of a job that the daemon runs.
import type { SingleBar } from 'cli-progress';
import type { Outcome, Progress } from '../daemon/jobs.js';
import type { CallOptions } from '../daemon/methods/index.js';
import { Failure } from '../base/errors.js';
import { formatDuration, formatSize } from '../base/text/units.js';
import type { Reporting } from './define.js';
import { count, report } from './output.js';

/** Waits for a job, with a progress bar on a terminal. Ctrl-C cancels it. */
export async function followJob<Answer extends Outcome<unknown>>(
  start: (options: CallOptions<Progress>) => Promise<Answer>,
): Promise<Answer> {
  const cancel = new AbortController();
  const onInterrupt = (): void => cancel.abort(new Failure('Cancelled. What had been moved stays moved.'));
  const bars = process.stderr.isTTY ? (await import('cli-progress')).default : undefined;
  const startMs = performance.now();
  let bar: SingleBar | undefined;
  const onEvent = ({ done_bytes: done, total_bytes: total }: Progress): void => {
    if (!bars || total === 0) return;
    if (!bar) {
      bar = new bars.SingleBar({
        format: '[{bar}] {percentage}%  {sizes}',
        clearOnComplete: true,
      });
      bar.start(total, 0, { sizes: '' });
    }
    bar.setTotal(Math.max(total, done));
    const leftMs = ((performance.now() - startMs) * Math.max(0, total - done)) / done;
    const left = done > 0 ? `, about ${formatDuration(leftMs)} left` : '';
    bar.update(done, { sizes: `${formatSize(done)} of ${formatSize(total)}${left}` });
  };
  process.once('SIGINT', onInterrupt);
  try {
    return await start({ signal: cancel.signal, onEvent });
  } finally {
    process.off('SIGINT', onInterrupt);
    bar?.stop();
  }
}

export function reportRunning(options: Reporting, job: number): void {
  report(options, { job }, `Job ${job} is running. See \`varve queue\`.`);
}

export interface Plan {
  readonly files?: number;
  readonly bytes: number;
  readonly tapes: readonly string[];
  readonly seconds: number;
}

export function reportPlan(options: Reporting, action: string, { files, bytes, tapes, seconds }: Plan): void {
  const what = `${files === undefined ? '' : `${count(files, 'file')}, `}${formatSize(bytes)}`;
  const where = tapes.length > 0 ? `${count(tapes.length, 'tape')} (${tapes.join(', ')})` : 'no tape';
  const result = { action, dry_run: true, files, bytes, tapes, estimated_seconds: seconds };
  report(options, result, `Would ${action} ${what}, using ${where}, in about ${formatDuration(seconds * 1000)}.`);
}
