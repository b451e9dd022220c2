// A store without a mount, with a policy and a virtual clock.
import { randomBytes } from 'node:crypto';
import { onTestFinished } from 'vitest';
import type { Marks } from '../../daemon/methods/policy.js';
import { VirtualClock } from '../../base/virtual-clock.js';
import type { FileSystemOptions } from '../../fs/file-system.js';
import { policyPort } from '../../fs/policy/port.js';
import { dryPort } from '../../migrator/dry-port.js';
import { Events } from '../../migrator/events.js';
import { runOnce } from '../../migrator/once.js';
import { Policy } from '../../migrator/policy.js';
import type { Report } from '../../migrator/report.js';
import { parseRules } from '../../migrator/rules/parse.js';
import { ROOT } from './file-system.js';
import { makeQueryable } from './query.js';

export const MIB = 2 ** 20;
export const HOUR = 3_600_000;
export const FACTS = { zone: 'UTC', target: [['main']], mirrors: [], indexes: [] };

/** Rules as TOML. Each gets a name, and a period if it has no other event. */
export function toml(...rules: Record<string, unknown>[]): string {
  return rules
    .map((rule, index) => ({ name: `r${index}`, ...(rule.on ? {} : { on: 'schedule', every: '1m' }), ...rule }))
    .flatMap((rule) => ['[[rule]]', ...Object.entries(rule).map(([key, value]) => `${key} = ${JSON.stringify(value)}`)])
    .join('\n');
}

export async function makePolicyStore(options: Partial<FileSystemOptions> = {}) {
  const clock = new VirtualClock(Date.UTC(2026, 0, 1) * 1000);
  const store = await makeQueryable({ clock, compress: false, ...options });
  const { fs, vfs, node, write } = store;
  const port = policyPort(fs);
  const policyFor = async (text: string, { dryRun = false, signal = new AbortController().signal, ...marks }) =>
    new Policy(
      { port: dryRun ? dryPort(port) : port, clock, signal, dryRun },
      await parseRules(text, 'rules.toml', FACTS),
      { highMark: 0.6, lowMark: 0.3, maxUnarchivedMs: 1000 * HOUR, ...marks },
    );
  const once = async (text: string, settings: Partial<Marks> & { dryRun?: boolean } = {}) =>
    clock.run(runOnce(await policyFor(text, settings)));
  /** Runs as the clock is advanced, until the test ends. */
  const start = async (text: string, marks: Partial<Marks> = {}) => {
    const ending = new AbortController();
    const reports: Report[] = [];
    const policy = await policyFor(text, { ...marks, signal: ending.signal });
    const loops = new Events(policy, { closedThroughUs: undefined, stillOpen: [] }, (r) => reports.push(r)).loops();
    const outcomes = Promise.allSettled(loops);
    onTestFinished(async () => {
      ending.abort();
      for (const outcome of await outcomes) {
        if (outcome.status === 'rejected' && outcome.reason.name !== 'AbortError') throw outcome.reason;
      }
    });
    await clock.advance(0);
    return reports;
  };
  const put = async (path: string, size: number, unreadHours = 0) => {
    await write(path, randomBytes(size));
    const sec = Math.floor(clock.nowUs() / 1e6) - unreadHours * 3600;
    vfs.setAttributes(node(path), { atime: { sec, nsec: 0 } }, ROOT);
  };
  const state = (path: string) => vfs.getXattr(node(path), 'user.varve.state', ROOT)!.toString();
  return { ...store, clock, port, once, start, put, state };
}
