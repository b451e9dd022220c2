// What a daemon does unasked.
import { setMaxListeners } from 'node:events';
import { sleep } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { deferred } from '../base/waiting.js';
import { unlessAbsent } from '../devices/library-errors.js';
import { tidyAdoption } from './adopt/adopt.js';
import { FORGET_MS, Forgetting } from './forgetting.js';
import type { Service } from './methods/method.js';
import { resumeRecalls } from './methods/tiering.js';
import { Pace, POLL_MS } from './pace.js';
import { Lookout, LOOKOUT_MS } from './pools/lookout.js';
import { COUNT_MS, Mender } from './protection/mender.js';
import { saveSettings } from './store/saved-settings.js';

const HOUR_MS = 3_600_000;
const RETRY_MS = 10_000;
const LOOK_MS = 10_000;
const ROOM_CHECK_MS = 3000;
const PURGE_CHECK_MS = 3000;
const FIRST_LOOK_MS = 2000;

interface Timing {
  readonly pace?: Pace | undefined;
  /** The pause after a failure. */
  readonly retryMs?: number;
}

export class Upkeep {
  readonly #stop = new AbortController();
  readonly #tasks: Promise<void>[] = [];
  readonly #forgetting: Forgetting;
  /** When a follower last had all that the archive held, on the monotonic clock. */
  #caughtUpUs: number;

  constructor(private readonly service: Service) {
    const { hsm, timeline, options } = service.fs;
    // Each task waits on it, and there are more of them than Node expects.
    setMaxListeners(0, this.#stop.signal);
    this.#forgetting = new Forgetting(service, this.#stop.signal);
    const ageUs = options.clock.nowUs() - timeline.wallUs(hsm.archive.throughUs);
    // A time in the future shows that one of the clocks is wrong, and not that the follower is up to date.
    this.#caughtUpUs = options.clock.monotonicUs() - Math.abs(ageUs);
  }

  /**
   * Resolves after a first look at the archive, so that a follower starts up to date and a store that is behind
   * starts read-only. An outage holds it up only briefly.
   */
  async start(): Promise<void> {
    const { config, fs } = this.service;
    const looked = config.follow ? this.#follow(config.follow.poll ?? POLL_MS) : this.#lead();
    void this.#repeat('look at the disks', ROOM_CHECK_MS, () => fs.hsm.disks.review());
    const mender = new Mender(this.service);
    if (!config.follow) void this.#repeat('count the copies', COUNT_MS, () => mender.look(this.#stop.signal));
    if (!config.follow && !fs.options.readOnly) {
      void this.#repeat('save the settings', HOUR_MS, () => saveSettings(this.service));
      const lookout = new Lookout(this.service, this.#stop.signal);
      void this.#repeat('take back a pool that was off site', LOOKOUT_MS, () => lookout.look());
      void this.#repeat('drop an unfinished adoption', HOUR_MS, () => tidyAdoption(this.service, this.#stop.signal));
      void this.#repeat('prune', FORGET_MS, () => this.#forgetting.prune(), { retryMs: RETRY_MS });
    }
    void this.#repeat('finish a purge', PURGE_CHECK_MS, () => this.#forgetting.finishPurges(), { retryMs: RETRY_MS });
    resumeRecalls(this.service);
    await Promise.race([looked, this.#pause(FIRST_LOOK_MS)]);
  }

  lagSeconds(): number | undefined {
    const { config, fs } = this.service;
    return config.follow && (fs.options.clock.monotonicUs() - this.#caughtUpUs) / 1e6;
  }

  /** Resolves once all has ended, which may take closing the libraries. */
  async stop(): Promise<void> {
    this.#stop.abort();
    await Promise.all(this.#tasks);
  }

  #pause(ms: number): Promise<void> {
    return sleep(this.service.fs.options.clock, ms, this.#stop.signal).catch(() => undefined);
  }

  /** Resolves when the task has been tried once. */
  #repeat(
    what: string,
    everyMs: number,
    task: () => void | Promise<void>,
    { pace, retryMs = Math.min(everyMs, RETRY_MS) }: Timing = {},
  ): Promise<void> {
    const tried = deferred();
    const { notices, fs } = this.service;
    const { signal } = this.#stop;
    const loop = async (): Promise<void> => {
      while (!signal.aborted) {
        try {
          await task();
          notices.delete(what);
        } catch (error) {
          if (signal.aborted) return;
          notices.set(what, `Cannot ${what}: ${messageOf(error)}`);
          fs.options.log.warn({ cause: messageOf(error) }, `cannot ${what}`);
        }
        tried.resolve();
        do await this.#pause(notices.has(what) ? retryMs : everyMs);
        while (!signal.aborted && pace?.isDue() === false);
      }
    };
    this.#tasks.push(loop());
    return tried.promise;
  }

  #follow(pollMs: number): Promise<void> {
    const { fs, config } = this.service;
    const signOfLife = (): string => `${fs.hsm.journal.lastRecordUs} ${fs.uses}`;
    const pace = config.follow?.poll === undefined ? new Pace(this.service, pollMs, signOfLife) : undefined;
    return this.#repeat(
      'follow the writer',
      pollMs,
      async () => {
        const startUs = fs.options.clock.monotonicUs();
        const problems = await fs.hsm.lineage.follow();
        if (problems.length > 0) throw new Error(problems.join(' '));
        this.#caughtUpUs = startUs;
      },
      { pace },
    );
  }

  /** A takeover costs a writer only the changes that it goes on taking, so one that takes none can look less often. */
  #lead(): Promise<void> {
    const { fs, notices } = this.service;
    const what = 'reach the archive';
    let failures = 0;
    const signOfLife = (): string => `${fs.hsm.journal.lastRecordUs} ${notices.has(what) && ++failures}`;
    return this.#repeat(what, LOOK_MS, () => this.#watchArchive(), {
      pace: new Pace(this.service, LOOK_MS, signOfLife),
    });
  }

  async #watchArchive(): Promise<void> {
    const { hsm } = this.service.fs;
    const { signal } = this.#stop;
    try {
      await hsm.gate.confirm(signal, false);
      await hsm.gate.eraseDue(signal);
    } catch (error) {
      unlessAbsent(error);
    }
  }
}
