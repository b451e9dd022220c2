// Reads a rules file.
import { itemAt } from '../../base/assert.js';
import { UsageError } from '../../base/errors.js';
import { escapeText } from '../../base/text/names.js';
import type { StoreFacts } from '../../daemon/methods/policy.js';
import { parseToml } from '../../daemon/toml-syntax.js';
import { FILE_ACTIONS, type FileAction } from '../../fs/policy/claims.js';
import { compile } from '../../fs/query/conditions/compile.js';
import type { Context } from '../../fs/query/conditions/condition.js';
import { kindNamed } from '../../fs/query/keys/kinds.js';
import { Mistake, positionOf, quoted, suggestion } from '../../fs/query/language/mistakes.js';
import { targetShape, type Target } from '../../hsm/index.js';
import { contradict } from './conflicts.js';
import { rulePlaces } from './places.js';
import { EVENTS, RULE_ORDERS, type FileRule, type RuleEvent, type Rules, type SnapshotRule } from './rule.js';
import { RuleTable } from './table.js';

/** Without `pools`, any name is taken for a pool. */
export type Surroundings = Omit<StoreFacts, 'pools' | 'marks'> & Partial<Pick<StoreFacts, 'pools'>>;
type Action = FileAction | 'snapshot';

const MOST_RULES = 128;
const MOST_COPIES = 8;
const LEAST_EVERY_MS = 100;
const USUAL_PAUSE_MS = 1000;

const COMMON = ['name', 'action', 'on', 'every', 'priority'];
/** These stay valid when a rule's action is changed, even if the new action has no use for them. */
const ON_FILES = [...COMMON, 'where', 'order', 'group', 'pools'];
const MOVING = [...ON_FILES, 'group_depth', 'max_files', 'max_bytes', 'rate'];
const KEYS: Record<Action, readonly string[]> = {
  archive: [...MOVING, 'copies'],
  release: [...MOVING, 'keep_hot'],
  migrate: [...MOVING, 'copies', 'keep_hot'],
  recall: MOVING,
  pin: MOVING,
  keep: ON_FILES,
  snapshot: [...COMMON, 'keep'],
};
const ALL_KEYS = [...new Set(Object.values(KEYS).flat())];
const EVENTS_FOR: Partial<Record<Action, readonly RuleEvent[]>> = {
  recall: ['schedule', 'close'],
  pin: ['schedule', 'close'],
  snapshot: ['schedule'],
};

function readAction(table: RuleTable): Action {
  const unknown = table.keys().find((key) => !ALL_KEYS.includes(key));
  if (unknown !== undefined) {
    throw table.atKey(unknown, `A rule has no key ${quoted(unknown)}. ${suggestion(unknown, ALL_KEYS)}`);
  }
  const actions = [...FILE_ACTIONS, 'snapshot'] as const;
  const action = table.word('action', actions);
  if (!action) throw table.atKey('action', `This rule needs an action: ${actions.join(', ')}.`);
  const idle = table.keys().find((key) => !KEYS[action].includes(key));
  if (idle !== undefined) throw table.atKey(idle, `${idle} means nothing for the action ${action}. Remove it.`);
  return action;
}

function readName(table: RuleTable): string {
  const name = table.text('name');
  if (name === undefined) throw table.atKey('name', 'This rule needs a name.');
  if (/^$|[/\p{Cc}]|\.\./u.test(name) || Buffer.byteLength(name) > 200) {
    throw table.atValue('name', 'A name has 1 to 200 bytes, and holds no "/", ".." or control character.');
  }
  return name;
}

function readTiming(table: RuleTable, action: Action): Pick<FileRule, 'on' | 'everyMs'> {
  const everyMs = table.duration('every');
  const on = table.word('on', EVENTS) ?? (everyMs === undefined ? undefined : 'schedule');
  const allowed = EVENTS_FOR[action] ?? EVENTS;
  const choices = allowed.map((event) => `on = "${event}"`).join(' or ');
  if (action === 'keep') return { on, everyMs: Infinity };
  if (!on || !allowed.includes(on)) throw table.atValue('on', `The action ${action} needs ${choices}.`);
  if (on === 'schedule' && everyMs === undefined) throw table.atKey('on', 'A schedule needs a period: every = "10m".');
  if (everyMs !== undefined && everyMs < LEAST_EVERY_MS)
    throw table.atValue('every', `every must be at least ${LEAST_EVERY_MS}ms.`);
  return { on, everyMs: everyMs ?? USUAL_PAUSE_MS };
}

/** `pools` is one list for all copies, or a list for each. */
function readTarget(table: RuleTable, store: Surroundings): Target | undefined {
  const copies = table.whole('copies', 1, MOST_COPIES);
  const pools = table.raw('pools');
  const repeated = (lists: Target, length: number): Target =>
    Array.from({ length }, (_, copy) => itemAt(lists, copy % lists.length));
  if (pools === undefined) return copies === undefined ? undefined : repeated(store.target, copies);

  const [forAll, forEach] = [targetShape.safeParse([pools]).data, targetShape.max(MOST_COPIES).safeParse(pools).data];
  const target = forAll ? repeated(forAll, copies ?? store.target.length) : forEach;
  if (!target) throw table.atValue('pools', 'Write pools like ["main", "overflow"], or [["main"], ["offsite"]].');
  if (copies !== undefined && copies !== target.length) {
    throw table.atValue('copies', `copies is ${copies}, but pools has lists for ${target.length}.`);
  }
  const unknown = target.flat().find((pool) => store.pools?.includes(pool) === false);
  if (unknown === undefined) return target;
  throw table.atValue('pools', `There is no pool ${quoted(unknown)}. ${suggestion(unknown, store.pools ?? [])}`);
}

function withMirrors(target: Target | undefined, { mirrors }: Surroundings): Target | undefined {
  const lacking = mirrors.filter((mirror) => !target?.some((pools) => pools.every((pool) => pool === mirror)));
  return target && [...target, ...lacking.map((mirror) => [mirror])];
}

async function readCondition(table: RuleTable, { zone, indexes, pools }: Surroundings): Promise<string> {
  const where = table.text('where') ?? 'true';
  const indexOf: Context['indexOf'] = (attribute) => {
    const kind = kindNamed(indexes.find((index) => index.attribute === attribute)?.type ?? '');
    return kind && { attribute, kind, zone };
  };
  await compile(where, { zone, nowUs: 0, indexOf, pools }).catch((error: unknown) => {
    throw error instanceof Mistake ? table.atValue('where', error.message, error.offset) : error;
  });
  return where.trim();
}

function readGroupDepth(table: RuleTable): number {
  const depth = table.whole('group_depth', 1, 255);
  if (table.word('group', ['directory', 'none']) === 'directory') return depth ?? Infinity;
  if (depth !== undefined) throw table.atKey('group_depth', 'group_depth goes only with group = "directory".');
  return 0;
}

async function readRule(table: RuleTable, store: Surroundings): Promise<FileRule | SnapshotRule> {
  const action = readAction(table);
  const name = readName(table);
  const { on, everyMs } = readTiming(table, action);
  const priority = table.whole('priority', -1e9) ?? 0;
  if (action === 'snapshot') return { name, action, everyMs, keep: table.whole('keep', 1) ?? Infinity };
  const target = withMirrors(readTarget(table, store), store);
  return {
    ...{ name, action, on, everyMs, priority },
    where: await readCondition(table, store),
    order: table.word('order', RULE_ORDERS) ?? (on === 'cache_high' ? 'space_time' : 'path'),
    groupDepth: readGroupDepth(table),
    target: action === 'archive' || action === 'migrate' ? target : undefined,
    keepHotMs: table.duration('keep_hot'),
    maxFiles: table.whole('max_files', 1) ?? Infinity,
    maxBytes: table.size('max_bytes') ?? Infinity,
    bytesPerSecond: table.rate('rate') ?? Infinity,
  };
}

function ruleTables(text: string, file: string): RuleTable[] {
  const { rule = [], ...others } = parseToml(text, file);
  const offsetOf = (key: string): number => {
    const escaped = key.replace(/[^\w]/g, '.');
    return Math.max(0, text.search(new RegExp(String.raw`(?<=^[ \t["']*)${escaped}`, 'm')));
  };
  for (const key of Object.keys(others)) {
    const hint = ALL_KEYS.includes(key) ? 'Put [[rule]] above it.' : 'Did you mean [[rule]]?';
    throw new Mistake(`${quoted(key)} is not part of any rule. ${hint}`, offsetOf(key));
  }
  if (!Array.isArray(rule) || rule.some((table) => typeof table !== 'object' || Array.isArray(table))) {
    throw new Mistake('Start each rule with [[rule]], in double brackets.', offsetOf('rule'));
  }
  const places = rulePlaces(text);
  if (rule.length > MOST_RULES) throw new Mistake(`There can be ${MOST_RULES} rules.`, places[MOST_RULES]?.start ?? 0);
  return rule.map(
    (values, index) =>
      new RuleTable(values as Record<string, unknown>, places[index] ?? { start: 0, keys: new Map() }, text),
  );
}

async function readRules(text: string, file: string, store: Surroundings): Promise<Rules> {
  const read: { rule: FileRule | SnapshotRule; line: number }[] = [];
  for (const table of ruleTables(text, file)) {
    const rule = await readRule(table, store);
    for (const { rule: other, line } of read) {
      if (other.name === rule.name) throw table.atValue('name', `The rule at line ${line} has this name already.`);
      if (rule.action === 'snapshot' || other.action === 'snapshot' || !contradict(rule, other)) continue;
      throw new Mistake(
        `"${rule.name}" (${rule.action}) contradicts "${other.name}" (${other.action}, line ${line}): they have ` +
          'the same priority, event and condition. Give one of them a higher priority.',
        table.place.start,
      );
    }
    read.push({ rule, line: positionOf(text, table.place.start).line });
  }
  const rules = read.map(({ rule }) => rule);
  return {
    files: rules.filter((rule) => rule.action !== 'snapshot').sort((a, b) => b.priority - a.priority),
    snapshots: rules.filter((rule) => rule.action === 'snapshot'),
  };
}

/** A mistake is reported as `file:line:column: cause`. */
export async function parseRules(text: string, file: string, store: Surroundings): Promise<Rules> {
  try {
    return await readRules(text, file, store);
  } catch (error) {
    if (!(error instanceof Mistake)) throw error;
    const { line, column } = positionOf(text, error.offset);
    throw new UsageError(escapeText(`${file}:${line}:${column}: ${error.message.split('\n')[0]}`));
  }
}
