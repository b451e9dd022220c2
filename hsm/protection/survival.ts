// Which losses the archive would survive, worked out from where good copies are and never from the settings.
import type { Archiving } from '../archiving.js';
import type { Tally } from './census.js';

export interface Survives {
  /** Of the file system that holds the store, with any library that is on it. */
  readonly disk: boolean;
  readonly cartridge: boolean;
  /** Of any one library, with all others on the same disk. */
  readonly library: boolean;
}

export interface Survival {
  readonly survives: Survives;
  /** False if the archive lacks some data or metadata as it is, with nothing lost yet. */
  readonly whole: boolean;
  /** The disks that hold any copy. */
  readonly disks: ReadonlySet<string>;
}

export const SURVIVES_NOTHING: Survives = { disk: false, cartridge: false, library: false };

/** Whether some slice from before the recovery point is in no archive segment, having been damaged on its way there. */
function hasGap({ options, shipped }: Archiving): boolean {
  const sql = 'SELECT born FROM slices INDEXED BY slices_by_segment WHERE segment IS NULL ORDER BY id LIMIT 1';
  return (options.catalog.value(sql) ?? Infinity) <= shipped.archivedThroughUs;
}

/**
 * `kinds` covers all data and the whole chain of metadata. An exported cartridge counts as being on its library's disk,
 * since nobody can tell that its file was carried away. A copy in a library that has not answered does not count.
 */
export function survivalOf(hsm: Archiving, kinds: readonly Pick<Tally, 'metadata' | 'labels'>[]): Survival {
  const standing = hsm.protection.standing();
  const places = kinds.map((kind) => standing.seen(kind).map(({ device }) => device.library.disk));
  const whole = kinds.some(({ metadata }) => metadata) && !hasGap(hsm) && places.every((disks) => disks.length > 0);
  const survives = {
    disk: whole && places.every((disks) => disks.some((disk) => disk !== hsm.options.directory.disk)),
    cartridge: whole && places.every((disks) => disks.length > 1),
    library: whole && places.every((disks) => new Set(disks).size > 1),
  };
  return { survives, whole, disks: new Set(places.flat()) };
}
