// What purges have left to do, and the files in a store that a purge leaves to the admin.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { countRemnants } from '../../fs/purge/remnants.js';
import type { Holder } from '../../hsm/index.js';
import type { Service } from '../methods/method.js';
import { FILES } from '../store/layout.js';
import { misplacedRules } from './path-rules.js';

/** A medium that may still hold purged bytes. Scripts rely on the field names. */
export interface StillOn {
  /** A cartridge's label, `cache` for the store's own disk, or the path of a file. */
  readonly label: string;
  readonly pool: string | null;
  readonly reason: Holder['reason'] | 'being-cleared' | 'in-use' | 'set-aside';
}

const NAMED_MEDIA = 12;
const SET_ASIDE = /^(catalog\.db.*\.before-|cache\.before-|before-catch-up-|catching-up$|repairing$|drill$)/;

const ADVICE: Readonly<Record<StillOn['reason'], (mnt: string) => string>> = {
  'being-cleared': () => 'The mount is clearing that by itself.',
  'in-use': () =>
    'Present files share pieces with it, which are cleared once no transaction uses them and they can be read.',
  'set-aside': () => 'The store does not need what it has set aside. Delete it, unless you want something from it.',
  'awaiting-repack': (mnt) => `Run \`varve repack ${mnt}\`.`,
  'awaiting-erase': () => 'That is emptied, and is erased as soon as all that took its place is safe.',
  exported: () => 'That is exported. Import it, and the purge goes on by itself.',
  'off-site': () => 'That is off site. Bring it back, and the purge goes on by itself.',
  missing: (mnt) =>
    `That is in no library. Put it back, or destroy it and run \`varve purge ${mnt} --destroyed LABEL\`.`,
  'write-once': (mnt) =>
    `That cannot be erased. Name it to \`varve repack\`, destroy it, and run \`varve purge ${mnt} --destroyed LABEL\`.`,
  locked: () => 'That is locked against deletion, and is erased when the lock ends.',
  billed: () => 'That is paid for until its minimum time ends, and is erased then.',
  'in-doubt': () =>
    'That holds blocks which this store cannot account for. Name it to `varve repack` with --discard-unknown.',
  adopted: (mnt) =>
    `That is another store's archive. Purge the path there, and run \`varve purge ${mnt} --destroyed LABEL\`.`,
};

/** Old catalogs and log files, by their paths within the store. They may be the only copy of something else. */
export function setAsideIn({ mounted }: Service): string[] {
  if (!mounted) return [];
  const logFiles = readdirSync(join(mounted.store, FILES.cache)).filter((name) => /\.(damaged|unknown)$/.test(name));
  return [
    ...readdirSync(mounted.store).filter((name) => SET_ASIDE.test(name)),
    ...logFiles.map((name) => join(FILES.cache, name)),
  ];
}

export function filesStillOn({ mounted }: Service, names: readonly string[]): StillOn[] {
  const paths = mounted ? names.map((name) => join(mounted.store, name)) : [];
  return paths.filter((path) => existsSync(path)).map((label) => ({ label, pool: null, reason: 'set-aside' }));
}

export function cartridgesStillOn(holders: readonly Holder[]): StillOn[] {
  return holders.map(({ label, pool, reason }) => ({ label, pool: pool || null, reason }));
}

/** For all purges so far. */
export function stillOn(service: Service): StillOn[] {
  const { fs } = service;
  const { purges } = fs.hsm.gate;
  const reason = purges.disk.isDue ? 'being-cleared' : !fs.options.replica && countRemnants(fs) > 0 && 'in-use';
  return [
    ...(reason ? [{ label: FILES.cache, pool: null, reason } satisfies StillOn] : []),
    ...filesStillOn(service, purges.disk.leftovers()),
    ...cartridgesStillOn(purges.holders()),
  ];
}

/** A sentence for each thing to do, which begins with `lead` and the media. */
export function describeStillOn({ fs, mounted }: Service, media: readonly StillOn[], lead: string): string[] {
  const [returned, returning] = [new Set(fs.hsm.gate.purges.returned()), fs.hsm.pools.returning()];
  const adviceOn = ({ label, pool, reason }: StillOn): string => {
    if (reason === 'awaiting-repack' && returning.includes(pool ?? ''))
      return 'That is back, and is repacked once its set has caught up.';
    if (returned.has(label)) return 'That is back, and the mount repacks it by itself.';
    return ADVICE[reason](mounted?.mountpoint ?? 'MNT');
  };
  const groups = new Map<string, string[]>();
  for (const medium of media) {
    const isCache = medium.reason === 'being-cleared' || medium.reason === 'in-use';
    const [advice, name] = [adviceOn(medium), isCache ? "the store's own disk" : medium.label];
    if (!groups.get(advice)?.push(name)) groups.set(advice, [name]);
  }
  return [...groups].map(([advice, names]) => {
    const more = names.length > NAMED_MEDIA ? ` and ${names.length - NAMED_MEDIA} more` : '';
    return `${lead} ${names.slice(0, NAMED_MEDIA).join(', ')}${more}. ${advice}`;
  });
}

/** Also those of retention by path. */
export function purgeProblems(service: Service): string[] {
  const { fs, config, mounted } = service;
  const early = fs.hsm.gate.purges.awaitsArchive;
  const globs = config.history.paths.map(({ path }) => path);
  return [
    ...(early ? ['A purge has not reached the archive yet, so a rebuild would bring back what it removed.'] : []),
    ...describeStillOn(service, stillOn(service), 'Purged data may still be on'),
    ...(mounted ? misplacedRules(globs, mounted.mountpoint, fs.present.view) : []),
  ];
}
