// What a daemon forgets unasked: history that has outlived its retention, and what purges have left to do.
import { Failure } from '../base/errors.js';
import { pruneExpired } from '../fs/pruning/expiry.js';
import { finishPurges } from '../fs/purge/finish.js';
import { retentionOf } from '../fs/retention/retention.js';
import { retentionWarning } from './config.js';
import type { Service } from './methods/method.js';
import { setAsideIn } from './status/purges.js';

export const FORGET_MS = 1000;
const HOUR_MS = 3_600_000;
/** After a pass over the paths, no other is begun for this many times as long as it took. */
const REST_FACTOR = 4;

/** Puts the `[history]` of `service.config` in force. Call it whenever that is replaced. */
export function applyRetention({ fs, config, notices }: Service): void {
  const warning = retentionWarning(config);
  if (warning && !notices.has('retention')) fs.options.log.warn(warning);
  if (warning) notices.set('retention', warning);
  else notices.delete('retention');
  retentionOf(fs).configure({ ...config.history, ...(warning && { retention: Infinity }) });
}

export class Forgetting {
  /** When each task was last done, on the monotonic clock. */
  #prunedUs = -Infinity;
  #thinnedUs = -Infinity;
  #restUs = 0;
  #repack: { atUs: number; failure: Failure } | undefined;

  constructor(
    private readonly service: Service,
    private readonly signal: AbortSignal,
  ) {
    applyRetention(service);
  }

  async prune(): Promise<void> {
    const { fs } = this.service;
    const { clock } = fs.options;
    applyRetention(this.service);
    const retention = retentionOf(fs);
    const { settings, longestMs, shorterMs } = retention.rules;
    const isDue = (lastUs: number, retentionMs: number): boolean =>
      clock.monotonicUs() - lastUs >= 1000 * Math.min(HOUR_MS, retentionMs / 10);
    if (isDue(this.#prunedUs, longestMs)) {
      await pruneExpired(fs, settings.retention, this.signal);
      this.#prunedUs = clock.monotonicUs();
    }
    if (shorterMs[0] === undefined || !isDue(this.#thinnedUs, shorterMs[0]) || clock.monotonicUs() < this.#restUs)
      return;
    const startUs = clock.monotonicUs();
    await retention.thin(this.signal);
    this.#thinnedUs = clock.monotonicUs();
    this.#restUs = this.#thinnedUs + Math.min(60e6, REST_FACTOR * (this.#thinnedUs - startUs));
  }

  /** A cartridge that was out of reach at a purge is repacked when it is back, as nobody may remember to. */
  async finishPurges(): Promise<void> {
    const { fs } = this.service;
    const { hsm, timeline, options } = fs;
    // A purge that is under way finishes by itself, and would only have the work begin again with each step.
    if (timeline.pruning.busy || hsm.journal.failed) return;
    await finishPurges(fs, () => setAsideIn(this.service), this.signal);
    const labels = hsm.journal.readOnly ? [] : hsm.gate.purges.returned();
    if (labels.length === 0) return;
    const atUs = options.clock.monotonicUs();
    if (this.#repack && atUs - this.#repack.atUs < 1000 * HOUR_MS) throw this.#repack.failure;
    const outcomes = await hsm.libraries.repack(labels, { signal: this.signal });
    const failed = outcomes.find(({ error }) => error !== undefined);
    this.#repack = failed && {
      atUs,
      failure: new Failure(`Cartridge ${failed.label} was not repacked. ${failed.error}`),
    };
    if (this.#repack) throw this.#repack.failure;
  }
}
