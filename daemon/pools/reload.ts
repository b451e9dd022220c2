// Applies varve.toml to a running mount: all that can be applied, or else nothing.
import { isDeepStrictEqual } from 'node:util';
import { Failure, messageOf } from '../../base/errors.js';
import { formatDuration } from '../../base/text/units.js';
import { assertKnownScheme, backEndOf, resolveLocation } from '../../devices/back-ends.js';
import { closeDevices, type Arrangement, type Device, type HsmOptions } from '../../hsm/index.js';
import { awayOf, targetOf, type Config } from '../config.js';
import { applyRetention } from '../forgetting.js';
import type { Service } from '../methods/method.js';
import { FILES } from '../store/layout.js';
import { readKey } from '../store/libraries.js';
import { requireApart } from '../store/places.js';
import { recallRulesOf } from '../store/recall-settings.js';
import { deviceOf, poolNames, settingsOf, storeOf } from './arrange.js';
import { isTable } from './settings-text.js';

export interface Reloaded {
  /** Settings by their names, such as `cache.size` or `pools.nas`. */
  readonly applied: readonly string[];
  readonly needs_mount: readonly string[];
  /** A sentence for each change by which history may be forgotten sooner. */
  readonly shortens_history: readonly string[];
}

type Path = readonly string[];

const NOTICE = 'reload';

/** What is built into the parts of a store when it is mounted. */
const FIXED = new Set([
  'time_zone',
  'cache.segment_size',
  'archive.key_file',
  'archive.longest_wait',
  'follow',
  'follow.poll',
  'metrics.host',
  'metrics.port',
]);

/** A pool counts as one setting. */
function differences(before: Config, after: Config): Path[] {
  const keysOf = (a: object, b: object): string[] => [...new Set([...Object.keys(a), ...Object.keys(b)])];
  const [was, is] = [before, after] as Record<string, unknown>[] as [Record<string, unknown>, Record<string, unknown>];
  return keysOf(was, is).flatMap((name): Path[] => {
    const [a, b] = [was[name], is[name]];
    if (name === 'ambiguousRetention' || isDeepStrictEqual(a, b)) return [];
    if (!isTable(a) || !isTable(b)) return [[name]];
    return keysOf(a, b).flatMap((key) => (isDeepStrictEqual(a[key], b[key]) ? [] : [[name, key]]));
  });
}

/** Whether a pool's library can be opened, or opened anew, beside those that stay. */
function canOpen(service: Service, next: Config, name: string): boolean {
  const [was, is] = [settingsOf(service.config, name), settingsOf(next, name)];
  if (!is || is.adopted || is.away || was?.adopted || was?.away || next.follow) return false;
  return was === undefined || ![was, is].some(({ library }) => backEndOf(library).holdsManyPools);
}

/** A mistyped place must not take the place of a pool that works, so each must answer and be this store's. */
async function open(service: Service, next: Config, name: string, opened: Device[]): Promise<void> {
  const { hsm, options } = service.fs;
  const library = settingsOf(next, name)?.library ?? '';
  const location = resolveLocation(storeOf(service), library);
  const isOpen = [...options.devices, ...opened].some((device) => device.library.location === location);
  if (isOpen && backEndOf(library).holdsManyPools) return;
  assertKnownScheme(library);
  requireApart(storeOf(service), next, name);
  const device = await service.openPool(name, next, () => [...options.devices, ...opened]);
  opened.push(device);
  await hsm.pools.vet(device);
  requireCopied(await hsm.pools.missingIn(name, device), device);
}

function requireCopied(label: string | undefined, { library }: Device): void {
  if (label === undefined) return;
  throw new Failure(
    `${library.location} lacks some of cartridge ${label}, which the pool has now. Copy all of it first.`,
  );
}

/** The archive may have gone on since the new place was looked at. */
function requireAsLong(old: Device, opened: readonly Device[]): void {
  for (const { label, pool, end } of old.library.cartridges()) {
    const heir = opened.find(({ library }) => library.cartridges().some((some) => some.pool === pool));
    const found = heir?.library.cartridges().find((some) => some.label === label);
    if (heir && end > (found?.end ?? 0)) requireCopied(label, heir);
  }
}

/** A key takes effect at the next mount, which must not be the first to find that it is the wrong one. */
function requireSameKey(service: Service, next: Config): void {
  const { hsm, options } = service.fs;
  if (next.archive.key_file === service.config.archive.key_file) return;
  if (readKey(storeOf(service), next)?.id === options.key?.id || hsm.libraries.labelsInUse().length === 0) return;
  throw new Failure(
    'archive.key_file does not give the key with which the archive is written, so the next mount would fail.',
  );
}

/** It errs towards naming a change, as rules can hide one another. */
function shortenings({ history: was }: Config, { history: is }: Config): string[] {
  const span = (ms: number): string => (ms === Infinity ? 'forever' : ms === 0 ? 'none' : formatDuration(ms));
  const longestMs = Math.max(was.retention, ...was.paths.map(({ retention }) => retention));
  const leastMs = Math.min(is.retention, ...is.paths.map(({ retention }) => retention));
  const gone = was.paths.filter(
    ({ path, retention }) => retention > leastMs && !is.paths.some((rule) => rule.path === path),
  );
  const come = is.paths.filter((rule, at) => rule.retention < longestMs && !isDeepStrictEqual(rule, was.paths[at]));
  return [
    ...(is.retention < was.retention
      ? [`history.retention goes from ${span(was.retention)} to ${span(is.retention)}.`]
      : []),
    ...gone.map(({ path, retention }) => `${path} loses its retention of ${span(retention)}.`),
    ...come.map(
      ({ path, retention }) => `${path}, and all below what it matches, gets a retention of ${span(retention)}.`,
    ),
  ];
}

function requireKnownPools(service: Service, next: Config): void {
  const { pools, mirrors } = service.config.archive;
  const known = [...poolNames(service), ...Object.keys(next.pools), ...pools, ...mirrors];
  const stray = [...next.archive.pools, ...next.archive.mirrors].find((name) => !known.includes(name));
  if (stray !== undefined)
    throw new Failure(`archive.pools or archive.mirrors names ${stray}, and there is no such pool.`);
}

/** A name that cannot be looked up stops only the reload that brings it. */
function rulesFor({ config, fs }: Service, next: Config): Promise<HsmOptions['recallRules']> {
  return recallRulesOf(next.recalls, (cause) => {
    if (!isDeepStrictEqual(config.recalls.refuse_users, next.recalls.refuse_users)) throw new Failure(cause);
    fs.options.log.warn({ cause }, 'a user is not refused');
  });
}

function putInForce(service: Service, config: Config, recallRules: HsmOptions['recallRules']): void {
  const { options, hsm } = service.fs;
  service.config = config;
  applyRetention(service);
  options.log.level = config.log.level;
  Object.assign(options, {
    limitBytes: config.cache.size,
    keepHeadBytes: config.cache.keep_head,
    recallRules,
    compress: config.archive.compression,
    followerGraceMs: config.archive.follower_grace,
  });
  hsm.disks.review();
  if (!hsm.journal.readOnly) hsm.lineage.saveSettings({ [FILES.config]: service.settings.lasting });
}

export async function reload(service: Service, dryRun: boolean, signal: AbortSignal): Promise<Reloaded> {
  const { settings, config, fs } = service;
  const opened: Device[] = [];
  try {
    const stored = settings.stored();
    const changed = differences(config, stored.config);
    const isFixed = ([table = '', key]: Path): boolean =>
      table === 'pools' ? !canOpen(service, stored.config, key ?? '') : FIXED.has(key ? `${table}.${key}` : table);
    const [fixed, live] = [changed.filter(isFixed), changed.filter((path) => !isFixed(path))];
    const next = settings.except(stored.text, fixed);
    requireKnownPools(service, next.config);
    requireSameKey(service, stored.config);
    const rules = await rulesFor(service, next.config);
    const pools = live.flatMap(([table, name]) => (table === 'pools' && name ? [name] : []));
    for (const name of pools) await open(service, next.config, name, opened);

    const decide = (): Arrangement => {
      const remove = pools.flatMap((name) => (settingsOf(config, name) && deviceOf(service, name)) ?? []);
      for (const old of remove) requireAsLong(old, opened);
      settings.running = next.text;
      putInForce(service, next.config, rules);
      return { target: targetOf(next.config), away: awayOf(next.config), add: opened, remove };
    };
    // Only a change to where copies go has to wait for the archive's writer.
    const rearranges = pools.length > 0 || !isDeepStrictEqual(targetOf(config), targetOf(next.config));
    if (!dryRun) await (rearranges ? fs.hsm.pools.rearrange(decide, signal) : decide());
    const names = (paths: readonly Path[]): string[] => paths.map((path) => path.join('.')).sort();
    if (!dryRun) service.notices.delete(NOTICE);
    return { applied: names(live), needs_mount: names(fixed), shortens_history: shortenings(config, next.config) };
  } catch (error) {
    if (!(error instanceof Failure) || service.config !== config) throw error;
    const cause = messageOf(error).replace(/(?<![.?])$/, '.');
    if (!dryRun)
      service.notices.set(NOTICE, `varve.toml was refused. Mend it, and run \`varve reload\` again: ${cause}`);
    throw Object.assign(error, { message: `${cause} Nothing was changed.` });
  } finally {
    await closeDevices(opened.filter((device) => !fs.options.devices.includes(device)));
    await fs.hsm.libraries
      .refresh(opened.filter((device) => fs.options.devices.includes(device)))
      .catch(() => undefined);
  }
}
