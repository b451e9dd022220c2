// Notices that copies are missing, and makes them again unasked.
import { sleep } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import { unlessAbsent } from '../../devices/library-errors.js';
import type { Device, Mended, MendPlan } from '../../hsm/index.js';
import type { Running } from '../jobs.js';
import type { Service } from '../methods/method.js';
import { assessorOf, isQuickToSurvey } from './assessor.js';

export const COUNT_MS = 5000;
/** All of these count looks. A cartridge that is back within the grace has cost nothing. */
const LOOKS = { grace: 2, slowSurvey: 12, longestRest: 720 };
/** Before each run of reads it waits this long for others to be done with the drives. */
const GIVE_WAY = { times: 20, ms: 500 };
/** These mend for themselves, and report what they mended. */
const MENDING_JOBS = ['sync', 'verify', 'fill', 'export', 'remove'];

/** A real changer is asked unbidden only while a cartridge is missing, which someone may put back at any time. */
function isWatched({ library }: Device): boolean {
  return !library.traits.slowInventory || library.cartridges().some(({ place }) => place === 'missing');
}

export class Mender {
  /** Segments whose bad copies have been searched for good parts. */
  readonly #tried = new Set<number>();
  #looks = 0;
  #rest = LOOKS.grace;
  #restLeft = LOOKS.grace;
  #situation = '';

  constructor(private readonly service: Service) {}

  /** To be called every `COUNT_MS`. On a store that takes no changes it only keeps the count up to date. */
  async look(signal: AbortSignal): Promise<void> {
    const { fs, jobs } = this.service;
    const { libraries, copies, journal, pools } = fs.hsm;
    const assessor = assessorOf(fs);
    // An outage is reported by the task that watches the archive.
    const { devices } = fs.options;
    if (++this.#looks % LOOKS.slowSurvey === 0)
      await libraries.refresh(devices.filter(isWatched)).catch(() => undefined);
    await libraries.refresh(devices.filter(isQuickToSurvey)).catch(unlessAbsent);
    const count = await copies.count(Infinity, signal);
    if (!count || journal.readOnly || fs.options.readOnly) return;

    const lacks = count.shortage.segments > 0 || copies.undescribed || pools.returning().length > 0;
    if (!lacks) this.#tried.clear();
    const situation = this.#describeSituation();
    if (!lacks) this.#restLeft = LOOKS.grace;
    if (!lacks || situation !== this.#situation) {
      [this.#rest, this.#restLeft] = [LOOKS.grace, Math.min(this.#restLeft, LOOKS.grace)];
      [this.#situation, assessor.causes.mending] = [situation, undefined];
    }
    if (!lacks || this.#restLeft-- > 0 || jobs.list().some(({ action }) => MENDING_JOBS.includes(action))) return;

    const plan = await copies.planMending(this.#tried, signal);
    const { progress, problem } = plan ? await this.#run(plan, signal) : { progress: false };
    const wanted = copies.wantedCartridges().length > 0;
    assessor.causes.mending = problem ?? (wanted ? 'No copy of them is in a library.' : undefined);
    this.#rest = progress ? 0 : Math.min(LOOKS.longestRest, Math.max(LOOKS.grace, 2 * this.#rest));
    this.#restLeft = this.#rest;
    this.#situation = this.#describeSituation();
  }

  #describeSituation(): string {
    const { fs, notices } = this.service;
    return `${fs.hsm.copies.situation()} ${notices.size}`;
  }

  async #run(plan: MendPlan, signal: AbortSignal): Promise<{ progress: boolean; problem?: string | undefined }> {
    const { fs, jobs } = this.service;
    const work = (running: Running): Promise<Mended> => {
      running.setTotal(plan.bytes);
      return fs.hsm.copies.mend(plan, { ...running, pause: () => this.#giveWay(running.signal) });
    };
    try {
      const call = { signal, send: () => Promise.resolve() };
      const { result } = await jobs.run({ action: 'mend', subject: 'missing copies', wait: true }, call, work);
      const [problem] = result?.problems ?? [];
      for (const id of plan.data) this.#tried.add(id);
      fs.options.log[problem ? 'warn' : 'info']({ segments: result?.segments, cause: problem }, 'made missing copies');
      return { progress: (result?.segments ?? 0) > 0, problem };
    } catch (error) {
      signal.throwIfAborted();
      // Whoever cancelled the job wants the drives for a while.
      this.#rest = LOOKS.longestRest / 8;
      return { progress: false, problem: messageOf(error) };
    }
  }

  async #giveWay(signal: AbortSignal): Promise<void> {
    const { devices, clock } = this.service.fs.options;
    const isBusy = (): boolean => devices.some(({ scheduler }) => scheduler.waiting().length > 0);
    for (let times = 0; times < GIVE_WAY.times && isBusy(); times++) await sleep(clock, GIVE_WAY.ms, signal);
  }
}
