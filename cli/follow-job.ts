// Shows the plan and the progress of a job that the daemon runs.
import type { SingleBar } from 'cli-progress';
import type { Outcome, Progress } from '../daemon/jobs.js';
import type { CallOptions } from '../daemon/methods/index.js';
import { Failure } from '../base/errors.js';
import { formatDuration, formatSize } from '../base/text/units.js';
import type { Estimate } from '../hsm/index.js';
import type { Reporting } from './define.js';
import { count, report, warn } from './output.js';

/**
 * Waits for a job, with a progress bar on a terminal. Ctrl-C cancels it. A job that waits for restores outlives its
 * caller, and is ended with `cancelJob`.
 */
export async function followJob<Answer extends Outcome<unknown>>(
  start: (options: CallOptions<Progress>) => Promise<Answer>,
  cancelJob?: (job: number) => Promise<unknown>,
): Promise<Answer> {
  const cancel = new AbortController();
  let lasting: number | undefined;
  const hangUp = (): void => cancel.abort(new Failure('Cancelled. What had been moved stays moved.'));
  const onInterrupt = (): void => (lasting && cancelJob ? void cancelJob(lasting).then(hangUp, hangUp) : hangUp());
  const bars = process.stderr.isTTY ? (await import('cli-progress')).default : undefined;
  const startMs = performance.now();
  let bar: SingleBar | undefined;
  const onEvent = ({ done_bytes: done, total_bytes: total, restoring }: Progress): void => {
    if (restoring) {
      lasting = restoring.job;
      warn(
        `Job ${lasting} waits for restores from cold storage, which take up to ${formatDuration(restoring.seconds * 1000)}. ` +
          'It goes on if this terminal closes or the store is mounted again. Ctrl-C or `varve cancel` ends it.',
      );
    }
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
  readonly charges?: Estimate['charges'];
  /** What it leaves alone, and why. */
  readonly kept_tapes?: readonly { readonly label: string; readonly note?: string | undefined }[];
}

export function chargesJson(charges: Plan['charges']): Record<string, number> | undefined {
  return (
    charges && {
      requests: charges.requests,
      restores: charges.restores,
      restore_bytes: charges.restoreBytes,
      restore_seconds: charges.restoreSeconds,
    }
  );
}

export function chargesText({
  requests,
  restores,
  restoreBytes,
  restoreSeconds,
}: NonNullable<Plan['charges']>): string {
  const cold = ` It restores up to ${count(restores, 'object')}, ${formatSize(restoreBytes)}, from cold storage, which takes up to ${formatDuration(restoreSeconds * 1000)}.`;
  return `That makes about ${count(requests, 'request')}.${restores > 0 ? cold : ''}`;
}

export function reportPlan(options: Reporting, action: string, plan: Plan): void {
  const { files, bytes, tapes, seconds, charges, kept_tapes: kept = [] } = plan;
  const what = `${files === undefined ? '' : `${count(files, 'file')}, `}${formatSize(bytes)}`;
  const where = tapes.length > 0 ? `${count(tapes.length, 'tape')} (${tapes.join(', ')})` : 'no tape';
  const paid = chargesJson(charges);
  report(
    options,
    { action, dry_run: true, files, bytes, tapes, estimated_seconds: seconds, ...paid, kept_tapes: plan.kept_tapes },
    `Would ${action} ${what}, using ${where}, in about ${formatDuration(seconds * 1000)}.`,
    ...(charges ? [chargesText(charges)] : []),
    ...kept.map(({ label, note }) => `Would keep ${label} as it is. ${note}`),
  );
}

/** For work in several stores, which goes on side by side. */
export function addCharges(a: Plan['charges'], b: Plan['charges']): Plan['charges'] {
  if (!a || !b) return a ?? b;
  return {
    requests: a.requests + b.requests,
    restores: a.restores + b.restores,
    restoreBytes: a.restoreBytes + b.restoreBytes,
    restoreSeconds: Math.max(a.restoreSeconds, b.restoreSeconds),
  };
}
