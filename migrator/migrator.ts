// The long-running process: it keeps a policy going through reloads and through restarts of the daemon.
import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { firstOf } from '../base/assert.js';
import { DaemonGone } from '../daemon/control/client.js';
import type { Client } from '../daemon/methods/index.js';
import { sleep, type Clock } from '../base/clock.js';
import { Failure } from '../base/errors.js';
import { toText } from '../base/text/names.js';
import { remotePort, type RulesFile } from './connection.js';
import { Events, type Progress } from './events.js';
import { Policy } from './policy.js';
import { hasFailed, type Report } from './report.js';
import type { Rules } from './rules/rule.js';

const RECONNECT_MS = 500;
const RULES_NOTICE = '/rules';

export class Migrator {
  readonly #progress: Progress = { closedThroughUs: undefined, stillOpen: [] };
  /** What `status` should show, by the rule that it concerns. */
  readonly #notices = new Map<string, { text: string; withdraw: AbortController }>();
  #session = new AbortController();
  #announced = false;
  #connected = true;
  #reloadIsDue = false;

  constructor(
    private readonly client: Client,
    private readonly file: RulesFile,
    private rules: Rules,
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {}

  async run(stop: AbortSignal): Promise<void> {
    const end = (): void => this.#session.abort();
    stop.addEventListener('abort', end);
    while (!stop.aborted) {
      this.#session = new AbortController();
      try {
        await this.#serve(this.#session, stop);
      } catch (error) {
        if (error === this.#session.signal.reason) continue;
        if (!(error instanceof Failure)) throw error;
        if (this.#connected) this.log.warn({ cause: error.message }, 'waiting for the daemon');
        this.#connected = false;
        await sleep(this.clock, RECONNECT_MS, stop).catch(() => undefined);
      }
    }
    for (const key of [...this.#notices.keys()]) this.#notify(key, undefined);
  }

  /** Puts the rules file in force, unless it has a mistake. Without a daemon to check it against, it waits for one. */
  async reload(): Promise<void> {
    try {
      this.rules = await this.file.read(await this.client.call('policyFacts', {}));
      this.#reloadIsDue = false;
      for (const key of [...this.#notices.keys()]) this.#notify(key, undefined);
      this.log.info({ file: this.file.path }, 'reloaded the rules');
      this.#session.abort();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.#reloadIsDue = error instanceof DaemonGone;
      if (this.#reloadIsDue) return;
      this.log.error({ cause: error.message }, 'the rules were not reloaded; the old ones stay in force');
      this.#notify(RULES_NOTICE, `The migrator keeps its old rules: ${error.message}`);
    }
  }

  /** The call lasts until the migrator or the daemon goes. It outlasts a session, so that a reload shows no gap. */
  async #announce(stop: AbortSignal): Promise<void> {
    this.#announced = true;
    await this.client.call('policyPresence', {}, { signal: stop }).catch(() => undefined);
    this.#announced = false;
  }

  /** Ends only by rejecting, and leaves nothing running. */
  async #serve(session: AbortController, stop: AbortSignal): Promise<void> {
    const { client, clock } = this;
    const { signal } = session;
    setMaxListeners(0, signal);
    const { marks } = await client.call('policyFacts', {}, { signal });
    if (!this.#connected) {
      this.log.info('the daemon is back');
      for (const [key, { text }] of this.#notices) this.#post(key, text);
    }
    this.#connected = true;
    if (!this.#announced) void this.#announce(stop);
    if (this.#reloadIsDue) await this.reload();
    const policy = new Policy({ port: remotePort(client), clock, signal, dryRun: false }, this.rules, marks);
    const loops = new Events(policy, this.#progress, (report) => this.#record(report)).loops();
    try {
      await Promise.race(loops);
    } finally {
      session.abort();
      await Promise.allSettled(loops);
    }
  }

  #record(report: Report): void {
    const { rule, action, files, bytes, changed, error } = report;
    const notes = report.notes.size > 0 ? [...report.notes] : undefined;
    const failures = report.failures.map(({ path, cause }) => ({ path: toText(path), cause }));
    if (hasFailed(report)) {
      this.log.warn({ rule, action, files, bytes, cause: error, failures }, 'a rule failed, and will be tried later');
      const cause = error ?? `${firstOf(failures).path}: ${firstOf(failures).cause}`;
      this.#notify(rule, `The migrator's rule ${rule} fails: ${cause}`);
    } else if (!report.rested) {
      if (files + bytes > 0 || notes) this.log.info({ rule, action, files, bytes, changed, notes }, 'a rule ran');
      this.#notify(rule, undefined);
    }
  }

  #notify(key: string, text: string | undefined): void {
    if (this.#notices.get(key)?.text === text) return;
    this.#notices.get(key)?.withdraw.abort();
    this.#notices.delete(key);
    if (text !== undefined) this.#post(key, text);
  }

  #post(key: string, text: string): void {
    const withdraw = new AbortController();
    this.#notices.get(key)?.withdraw.abort();
    this.#notices.set(key, { text, withdraw });
    // The call lasts until it is withdrawn or the daemon goes, so it always rejects.
    this.client.call('policyNotice', { text }, { signal: withdraw.signal }).catch(() => undefined);
  }
}
