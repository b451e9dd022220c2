// Scheduled snapshots. The schedule is read from the snapshots themselves, so a restart neither skips nor adds one.
import type { Snapshot } from '../fs/history/timeline.js';
import { fromText, type Bytes } from '../fs/text/names.js';
import type { SnapshotRule } from './rules/rule.js';

const STAMP = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{3})?Z$/;

export interface SnapshotPlan {
  readonly create: Bytes[];
  readonly remove: Bytes[];
  readonly nextUs: number;
}

/** Only snapshots named as the rule names its own are ever removed. `all` is oldest first. */
export function planSnapshots(rule: SnapshotRule, all: readonly Snapshot[], nowUs: number): SnapshotPlan {
  const prefix = `${fromText(rule.name)}-`;
  const own = all.filter(({ name }) => name.startsWith(prefix) && STAMP.test(name.slice(prefix.length)));
  const dueUs = (own.at(-1)?.timeUs ?? -Infinity) + rule.everyMs * 1000;
  const stamp = new Date(nowUs / 1000).toISOString();
  const create = dueUs <= nowUs ? [prefix + (rule.everyMs < 2000 ? stamp : stamp.replace(/\.\d+/, ''))] : [];
  const remove = own.slice(0, Math.max(0, own.length + create.length - rule.keep)).map(({ name }) => name);
  return { create, remove, nextUs: create.length > 0 ? nowUs + rule.everyMs * 1000 : dueUs };
}
