// Scheduled snapshots. The schedule is read from the snapshots themselves, so a restart neither skips nor adds one.
import type { AgedSnapshot } from '../fs/policy/port.js';
import { fromText, type Bytes } from '../base/text/names.js';
import type { SnapshotRule } from './rules/rule.js';

const STAMP = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{3})?Z$/;
/** The store and the migrator do not read their clocks at the same moment. */
const SLACK_PERIODS = 0.1;

export interface SnapshotPlan {
  readonly create: Bytes[];
  readonly remove: Bytes[];
  /** Until the next one is due. */
  readonly waitUs: number;
}

/**
 * Only snapshots named as the rule names its own are ever removed, and only once the store has seen `keep` periods
 * pass since. So a clock that leaps adds a snapshot, and pushes none out. `all` is oldest first.
 */
export function planSnapshots(rule: SnapshotRule, all: readonly AgedSnapshot[], nowUs: number): SnapshotPlan {
  const prefix = `${fromText(rule.name)}-`;
  const own = all.filter(({ name }) => name.startsWith(prefix) && STAMP.test(name.slice(prefix.length)));
  const everyUs = rule.everyMs * 1000;
  const leftUs = everyUs - (own.at(-1)?.ageUs ?? Infinity);
  const stamp = new Date(nowUs / 1000).toISOString();
  const create = leftUs <= 0 ? [prefix + (rule.everyMs < 2000 ? stamp : stamp.replace(/\.\d+/, ''))] : [];
  const surplus = own.slice(0, Math.max(0, own.length + create.length - rule.keep));
  const remove = surplus
    .filter(({ seenUs }) => seenUs >= (rule.keep - SLACK_PERIODS) * everyUs)
    .map(({ name }) => name);
  return { create, remove, waitUs: create.length > 0 ? everyUs : leftUs };
}
