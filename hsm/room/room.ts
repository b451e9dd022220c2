// How the free space of the disks under a store is shared out. See docs/reference/space.md.
import { Errno } from '../../base/errors.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import type { Library } from '../../devices/library.js';
import { plainVolume, type Vacancy, type Volume, type Volumes } from '../../devices/volume/volume.js';
import type { Device } from '../archive/drives/device.js';
import { CatalogRoom, MOST_COMMIT_BYTES } from './catalog-room.js';

const MIB = 2 ** 20;
/** For what was accepted but not yet written when the disk filled, and for the log of the deletions that follow. */
const BASE_RESERVE = { bytes: 8 * MIB, share: 1 / 8 };
/** Deleting adds history, in proportion to what the catalog holds, before pruning takes it away. */
const MOST_FOR_DELETING_BYTES = 192 * MIB;
/** With less than this beyond its reserve, a disk counts as full. */
const LEAST_SPARE_BYTES = 512 * 1024;
/** With less than this, the catalog's write-ahead log is not left to grow. */
const TIGHT_BYTES = 128 * MIB;
/** The cache stops short of a full disk, so that the cleaner and the catalog have room while it is made smaller. */
const HEADROOM = { leastBytes: 4 * MIB, share: 1 / 16, inodes: 2 };

export interface RoomOptions {
  readonly catalog: Catalog;
  readonly directory: Directory;
  readonly devices: readonly Device[];
  readonly segmentBytes: number;
  /** Without them, only the free space of the cache directory and of the libraries is known. */
  readonly volumes?: Volumes | undefined;
}

export interface Standing extends Vacancy {
  readonly reserveBytes: number;
  /** What is free beyond the reserve and what is owed to the catalog. Below 0, the reserve is in use. */
  readonly spareBytes: number;
  /** Of the spare bytes, those that neither the cache nor a library may take. */
  readonly headroomBytes: number;
  /** The most that the next commit of the catalog writes to it. */
  readonly commitBytes: number;
  /** What must stay free for the next commit of the catalog, and for a prune. */
  readonly floorBytes: number;
}

export function baseReserveBytes({ totalBytes }: Vacancy): number {
  return Math.min(BASE_RESERVE.bytes, totalBytes * BASE_RESERVE.share);
}

export function isFull({ spareBytes, spareInodes }: Standing): boolean {
  return spareBytes < 0 || spareInodes < 1;
}

/** A pool with a size is shared out as if it were a disk of that size. */
function allotment(library: Library, limitBytes: number): Volume {
  const freeBytes = (): number => {
    const usedBytes = library.cartridges().reduce((sum, cartridge) => sum + cartridge.usedBytes, 0);
    return Math.max(0, Math.min(library.freeBytes(), limitBytes - usedBytes));
  };
  const look = (): Vacancy => ({ freeBytes: freeBytes(), totalBytes: limitBytes, spareInodes: Infinity });
  return { ...plainVolume(`the size of ${library.location}`, library.location, freeBytes), look };
}

export class Room {
  readonly cache: Volume;
  readonly catalog: Volume | undefined;
  /** The disks under the cache and the catalog. */
  readonly own: readonly Volume[];
  /** The size of the records that were applied since the catalog's last commit. */
  recordBytes = 0;
  readonly #catalogRoom: CatalogRoom | undefined;
  readonly #libraries = new Map<Device, Volume>();

  constructor(private readonly options: RoomOptions) {
    const { catalog, directory, volumes } = options;
    this.cache = volumes?.cache ?? plainVolume(directory.disk, directory.path, () => directory.freeBytes());
    this.catalog = volumes?.catalog;
    this.own = [...new Set([this.cache, this.catalog ?? this.cache])];
    this.#catalogRoom = this.catalog && new CatalogRoom(catalog, this.catalog);
  }

  /** The libraries that are on a disk, each with its volume. The disk of an absent one is known once it has come. */
  get libraries(): ReadonlyMap<Device, Volume> {
    const { devices, volumes } = this.options;
    if (![...this.#libraries.keys()].every((device) => devices.includes(device))) this.#libraries.clear();
    for (const device of devices) {
      const { library, limitBytes } = device;
      if (this.#libraries.has(device) || (library.traits.space !== 'disk' && !limitBytes) || library.absence?.())
        continue;
      const { location, disk } = library;
      const known = [this.cache, ...this.#libraries.values()].find(({ id }) => id === disk);
      const volume = limitBytes ? allotment(library, limitBytes) : (volumes?.ofLibrary(location) ?? known);
      this.#libraries.set(device, volume ?? plainVolume(disk, location, () => library.freeBytes()));
    }
    return this.#libraries;
  }

  standing(volume: Volume): Standing {
    const vacancy = volume.look();
    const { freeBytes, totalBytes } = vacancy;
    const baseBytes = baseReserveBytes(vacancy);
    const outlook = this.#catalogRoom?.outlook(this.recordBytes) ?? { sizeBytes: 0, growthBytes: 0, commitBytes: 0 };
    const underCatalog = volume === this.catalog;
    // A library's disk keeps as much for the copy of the catalog that is written before a cartridge is erased.
    const scaledBytes =
      (underCatalog ? Math.min(outlook.sizeBytes, MOST_COMMIT_BYTES) : 0) +
      (underCatalog || volume !== this.cache ? Math.min(outlook.sizeBytes, MOST_FOR_DELETING_BYTES) : 0);
    const owedBytes = underCatalog ? 2 * outlook.growthBytes : 0;
    const commitBytes = underCatalog ? outlook.commitBytes : 0;
    const reserveBytes = baseBytes + scaledBytes;
    const headroomBytes = Math.min(
      Math.max(this.options.segmentBytes, HEADROOM.leastBytes),
      totalBytes * HEADROOM.share,
    );
    return {
      ...vacancy,
      reserveBytes,
      spareBytes: freeBytes - reserveBytes - owedBytes - LEAST_SPARE_BYTES,
      headroomBytes: this.own.includes(volume) ? headroomBytes : 0,
      commitBytes,
      floorBytes: baseBytes / 8 + owedBytes + commitBytes,
    };
  }

  /** How much the cache could grow before its disk is full, in bytes or in inodes. Below 0, it must shrink. */
  cacheGrowth({ spareBytes, headroomBytes, spareInodes }: Standing): number {
    return Math.min(spareBytes - headroomBytes, (spareInodes - HEADROOM.inodes) * this.options.segmentBytes);
  }

  /** Whether the cleaner may copy this much, which is on the disk twice until the next commit. */
  canMove(bytes: number): boolean {
    const { freeBytes, floorBytes } = this.standing(this.cache);
    return bytes <= Math.max(0, freeBytes - floorBytes - LEAST_SPARE_BYTES);
  }

  /** Commits the catalog. False if there is no room for that, in which case nothing is lost and it can be tried again. */
  commitCatalog(): boolean {
    if (this.catalog && this.#catalogRoom) {
      const tight = this.standing(this.catalog).spareBytes < TIGHT_BYTES;
      if (!this.#catalogRoom.commit(this.recordBytes, tight)) return false;
    } else {
      this.options.catalog.commit();
    }
    this.recordBytes = 0;
    return true;
  }

  get isCatalogSlack(): boolean {
    return this.#catalogRoom?.isSlack ?? false;
  }

  /** Begins to give back the catalog's unused pages, if they are many or the disk is tight. A commit finishes that. */
  shrinkCatalog(): boolean {
    if (!this.catalog || !this.#catalogRoom) return false;
    const { spareBytes, freeBytes, floorBytes } = this.standing(this.catalog);
    return (spareBytes < TIGHT_BYTES || this.isCatalogSlack) && this.#catalogRoom.shrink(freeBytes - floorBytes);
  }

  /** Makes reserves whole again, as far as there is room. */
  refill(volumes: Iterable<Volume> = this.own): void {
    for (const volume of volumes) {
      // A reserve would otherwise be laid in the mount point of a disk that is away.
      const away = this.options.devices.some(({ library }) => library.location === volume.path && library.absence?.());
      if (!away) volume.hold(this.standing(volume).reserveBytes);
    }
  }

  /** Says which disk is full, and what to do. */
  fullError(volume: Volume, standing = this.standing(volume)): Errno {
    const [sized] = [...this.libraries].find(([{ limitBytes }, some]) => limitBytes && some === volume) ?? [];
    if (sized && sized.library.freeBytes() > standing.freeBytes) {
      return new Errno(
        'ENOSPC',
        `${volume.path} is full: it holds all that its size in varve.toml allows. Raise that size or add a pool with ` +
          '`varve pool add`, or delete files and run `varve prune` and `varve repack`.',
      );
    }
    const parts = [
      volume === this.cache && 'the cache',
      volume === this.catalog && 'the catalog',
      [...this.libraries.values()].includes(volume) && 'the library',
    ].filter((part) => part !== false);
    const holds = new Intl.ListFormat('en-GB').format(parts);
    const lacks = standing.spareInodes < 1 ? 'full: it has no inodes left' : 'full';
    return new Errno(
      'ENOSPC',
      `The disk under ${volume.path}, which holds ${holds}, is ${lacks}. Free some space on it or enlarge it, or ` +
        'delete files and run `varve prune` and `varve repack`. The store goes on by itself once there is room.' +
        (this.own.includes(volume) ? '' : ' A library leaves a tenth of its disk and some MiB free, for repacking.'),
    );
  }
}
