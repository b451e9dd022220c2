// varve.toml: its shape, its defaults and its checks.
import { closest } from 'fastest-levenshtein';
import { z } from 'zod';
import { firstOf } from '../base/assert.js';
import { messageOf, NewerFormat, UsageError } from '../base/errors.js';
import { isTimeZone } from '../base/text/times.js';
import { ambiguityOf, formatSize, parseDuration, parseSize } from '../base/text/units.js';
import { POOL_SETTINGS } from '../devices/back-ends.js';
import { rulePatterns } from '../fs/retention/rules.js';
import type { Target } from '../hsm/index.js';
import { POOL_NAME } from './pool-name.js';
import { MOST_HEAD_BYTES, RECALL_SETTINGS } from './store/recall-settings.js';
import { parseToml } from './toml-syntax.js';

export const STORE_FORMAT = 1;
export const SEGMENT_BYTES = { least: 64 * 1024, usual: 16 * 2 ** 20, most: 256 * 2 ** 20 };
const LEAST_SEGMENTS_IN_CACHE = 2;
const LEAST_SEGMENTS_IN_POOL = 2;
const MOST_COPIES = 8;
const MOST_PATH_RULES = 256;

function parseRetention(text: string): number {
  return /^forever$/i.test(text) ? Infinity : parseDuration(text);
}

function parsePathRetention(text: string): number {
  const ambiguity = ambiguityOf(text);
  if (ambiguity) throw new UsageError(ambiguity);
  return /^none$/i.test(text) ? 0 : parseRetention(text);
}

function checkedGlob(text: string): string {
  rulePatterns(text);
  return text;
}

function parsed<Value>(read: (text: string) => Value): z.ZodType<Value, string | number> {
  return z.union([z.string(), z.number()]).transform((value, context) => {
    try {
      return read(String(value));
    } catch (error) {
      context.addIssue(messageOf(error));
      return z.NEVER;
    }
  });
}

function table<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `"${issue.keys[0]}" is not a setting. The nearest is "${closest(firstOf(issue.keys), Object.keys(shape))}".`
        : undefined,
  });
}

const size = parsed(parseSize);
const duration = parsed(parseDuration);
const share = z.number().gt(0).max(1);
const poolName = z.string().regex(POOL_NAME, 'A pool name has up to 32 letters, digits, "-" and "_".');

const configShape = table({
  format: z.literal(STORE_FORMAT, `The file must begin with the line: format = ${STORE_FORMAT}`),
  time_zone: z.string().refine(isTimeZone, 'It is not a time zone. Write it like Europe/Oslo or UTC.').prefault('UTC'),
  cache: table({
    size: size.prefault('10GiB'),
    segment_size: size.prefault('16MiB'),
    high_mark: share.prefault(0.8),
    low_mark: share.prefault(0.6),
    keep_head: size.refine((bytes) => bytes <= MOST_HEAD_BYTES, 'It must be at most 64MiB.').prefault(0),
  }).prefault({}),
  recalls: table(RECALL_SETTINGS).prefault({}),
  archive: table({
    copies: z.int().min(1).max(MOST_COPIES).prefault(1),
    pools: z.array(poolName).min(1).prefault(['main']),
    mirrors: z.array(poolName).max(MOST_COPIES).prefault([]),
    compression: z.boolean().prefault(true),
    key_file: z.string().optional(),
    max_unarchived: duration.prefault('1h'),
    longest_wait: duration.prefault('10m'),
    follower_grace: duration.prefault('1h'),
  }).prefault({}),
  history: table({
    retention: parsed(parseRetention).prefault('30d'),
    paths: z
      .array(table({ path: parsed(checkedGlob), retention: parsed(parsePathRetention) }))
      .max(MOST_PATH_RULES)
      .prefault([]),
  }).prefault({}),
  pools: z.record(
    poolName,
    table({
      library: z.string().min(1),
      size: size.refine((bytes) => bytes > 0, 'It must be above 0.').optional(),
      away: z.boolean().optional(),
      adopted: z.boolean().optional(),
      key_file: z.string().optional(),
      ...POOL_SETTINGS,
    }),
  ),
  follow: table({
    poll: duration.refine((ms) => ms >= 100, 'It must be at least 100ms.').optional(),
    max_lag: duration.optional(),
  }).optional(),
  log: table({ level: z.enum(['debug', 'info', 'warn', 'error']).prefault('info') }).prefault({}),
  metrics: table({
    port: z.int().min(1).max(65_535).optional(),
    host: z.string().min(1).prefault('127.0.0.1'),
  }).prefault({}),
});

/** Sizes are in bytes and durations in milliseconds. */
export type Config = z.output<typeof configShape> & {
  /** Set if the retention may not mean what was intended. It says what to write. */
  readonly ambiguousRetention?: string;
};
/** As it is written in the file. */
export type Settings = z.input<typeof configShape>;
export type PoolConfig = Config['pools'][string];

function disagreement({ cache, pools, archive }: Config): string | undefined {
  const { least, most } = SEGMENT_BYTES;
  if (cache.segment_size < least || cache.segment_size > most) {
    return `The segment size must be from ${formatSize(least)} to ${formatSize(most)}.`;
  }
  if (cache.size < LEAST_SEGMENTS_IN_CACHE * cache.segment_size) {
    return `The cache size must be at least ${LEAST_SEGMENTS_IN_CACHE} segments of ${formatSize(cache.segment_size)}.`;
  }
  if (cache.low_mark >= cache.high_mark) return 'cache.low_mark must be below cache.high_mark.';
  for (const [name, pool] of Object.entries(pools)) {
    if (pool.adopted && [...archive.pools, ...archive.mirrors].includes(name)) {
      return `Pool ${name} is an adopted archive, which is only read. Take it out of archive.pools and archive.mirrors.`;
    }
    if (pool.key_file !== undefined && !pool.adopted) {
      return `pools.${name}.key_file is only for an adopted archive. archive.key_file encrypts all of this store's pools.`;
    }
    if (pool.size !== undefined && pool.size < LEAST_SEGMENTS_IN_POOL * cache.segment_size) {
      return `pools.${name}.size must be at least ${LEAST_SEGMENTS_IN_POOL} segments of ${formatSize(cache.segment_size)}.`;
    }
  }
  return Object.values(pools).every(({ adopted }) => adopted) ? 'It needs a pool, such as [pools.main].' : undefined;
}

/** `name` says where the settings are from, for messages. */
export function checkSettings(settings: unknown, name: string): Config {
  const { format } = settings as { format?: unknown };
  if (typeof format === 'number' && format > STORE_FORMAT) throw new NewerFormat(name, format, STORE_FORMAT);
  const { data, error } = configShape.safeParse(settings);
  const problem = data
    ? disagreement(data)
    : [firstOf(error.issues).path.join('.'), firstOf(error.issues).message].filter(Boolean).join(': ');
  if (!data || problem) throw new UsageError(`${name}: ${problem}`);
  const ambiguousRetention = ambiguityOf(String((settings as Settings).history?.retention));
  return ambiguousRetention ? { ...data, ambiguousRetention } : data;
}

/** A store that has an ambiguous retention still mounts. */
export function retentionWarning({ ambiguousRetention }: Config): string | undefined {
  return (
    ambiguousRetention &&
    `In varve.toml, history.retention = ${ambiguousRetention} It counts as minutes, but nothing is pruned unasked until it is changed.`
  );
}

export function parseSettings(text: string, name: string): Settings {
  const settings = parseToml(text, name);
  checkSettings(settings, name);
  return settings as Settings;
}

/** Where copies go: each to the first of `pools` that takes it, and one more to each mirror that is not off site. */
export function targetOf(config: Config, wanted: { pools?: string[]; copies?: number } = {}): Target {
  const { archive } = config;
  const mirrors = archive.mirrors.filter((mirror) => !awayOf(config).includes(mirror));
  const { pools = archive.pools, copies = archive.copies } = wanted;
  return [...Array.from({ length: copies }, () => pools), ...mirrors.map((mirror) => [mirror])];
}

export function awayOf({ pools }: Config): string[] {
  return Object.keys(pools).filter((name) => pools[name]?.away);
}
