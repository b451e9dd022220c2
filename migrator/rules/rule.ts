// What a rule is, once it has been read.
import type { FileAction } from '../../fs/policy/claims.js';
import type { Target } from '../../hsm/index.js';

export const EVENTS = ['schedule', 'close', 'cache_high'] as const;
export type RuleEvent = (typeof EVENTS)[number];

export const RULE_ORDERS = ['space_time', 'last_access', 'size', 'path'] as const;
export type RuleOrder = (typeof RULE_ORDERS)[number];

export interface FileRule {
  readonly name: string;
  readonly action: FileAction;
  /** Only `keep` can do without. */
  readonly on: RuleEvent | undefined;
  /** The period of a schedule. For another event, the pause after the rule has run. */
  readonly everyMs: number;
  readonly priority: number;
  readonly where: string;
  readonly order: RuleOrder;
  /** Files are grouped by this many of the leading directories of their paths; 0 for no grouping. */
  readonly groupDepth: number;
  /** Undefined for the store's own. */
  readonly target: Target | undefined;
  readonly keepHotMs: number | undefined;
  readonly maxFiles: number;
  readonly maxBytes: number;
  readonly bytesPerSecond: number;
}

export interface SnapshotRule {
  readonly name: string;
  readonly action: 'snapshot';
  readonly everyMs: number;
  readonly keep: number;
}

export interface Rules {
  /** In order of precedence: by priority, and then as in the file. */
  readonly files: readonly FileRule[];
  readonly snapshots: readonly SnapshotRule[];
}

/** Whether `rule` is in force when `event` fires. Keeping and pinning would mean little if another event undid them. */
export function competes(rule: FileRule, event: RuleEvent | undefined): boolean {
  return rule.on === event || rule.action === 'keep' || (rule.action === 'pin' && event === 'cache_high');
}

/** The rules that get a file before this one does. */
export function rulesAbove({ files }: Rules, rule: FileRule): FileRule[] {
  return files.slice(0, files.indexOf(rule)).filter((other) => competes(other, rule.on));
}

export function archives({ action }: FileRule): boolean {
  return action === 'archive' || action === 'migrate';
}

export function releases({ action }: FileRule): boolean {
  return action === 'release' || action === 'migrate';
}

/** Where data goes that no condition can be asked about, such as history: where the last rule for all files sends it. */
export function generalTarget({ files }: Rules): Target | undefined {
  return files.findLast(({ where, target }) => where === 'true' && target)?.target;
}
