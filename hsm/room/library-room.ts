// How much a library may take of the disk that it is on. Its cartridges can be far larger than that disk.
import type { Volume } from '../../devices/volume/volume.js';
import type { ArchiveMap } from '../archive/archive-map.js';
import { isOnline, type Cartridges } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import type { Target } from '../archive/target.js';
import type { Purpose } from '../archive/writing/placement.js';
import type { CacheFiles } from '../cache/files.js';
import type { Room, Standing } from './room.js';

/** A cartridge's turn ends at this share of what the disk can hold, and as much is left free for repacking one. */
const CARTRIDGE_SHARE = 0.1;

interface Holding {
  usedBytes: number;
  /** The size of the largest cartridge that can be erased. */
  erasableBytes: number;
  /** What emptied cartridges hold. They are erased when their room is needed. */
  emptiedBytes: number;
  readonly pools: Set<string>;
}

/** A block that is about to be appended. */
export interface Claim {
  readonly device: Device;
  readonly bytes: number;
  readonly purpose: Purpose;
  /** Only the blocks of a repack may have the reserve, as they are followed by an erase. */
  readonly repacking: boolean;
}

export class LibraryRoom {
  #holdings: Map<Volume, Holding> | undefined;
  readonly #underWay = new Map<Volume, number>();

  constructor(
    private readonly room: Room,
    private readonly files: CacheFiles,
    private readonly cartridges: Cartridges,
    private readonly map: ArchiveMap,
    private readonly options: { readonly target: Target },
  ) {}

  /** Has the next question take the inventory again. */
  recount(): void {
    this.#holdings = undefined;
  }

  /** How many copies of each segment may go to this disk. */
  copiesOn(volume: Volume): number {
    const { pools } = this.#holding(volume);
    return this.options.target.filter((choice) => choice.some((pool) => pools.has(pool))).length;
  }

  /** What new data may still take of the disk. Below 0, the room for a repack is in use. */
  forData(volume: Volume, standing = this.room.standing(volume)): number {
    const { erasableBytes, emptiedBytes } = this.#holding(volume);
    const forRepack = Math.min(erasableBytes * this.copiesOn(volume), this.#share(volume, standing));
    return standing.spareBytes + emptiedBytes - standing.headroomBytes - forRepack;
  }

  /** How full a cartridge gets before a blank one is preferred, so that the disk has room to repack it. */
  turnBytes(device: Device): number {
    const volume = this.room.libraries.get(device);
    if (!volume || device.library.traits.deletion === 'nothing') return Infinity;
    // A repack writes every copy of what it moves.
    return this.#share(volume, this.room.standing(volume)) / Math.max(1, this.copiesOn(volume));
  }

  /** Whether the disk has room for a block as it is, with no cartridge erased. */
  allows({ device, bytes, purpose, repacking }: Claim): boolean {
    const volume = this.room.libraries.get(device);
    if (!volume) return true;
    this.recount();
    const standing = this.room.standing(volume);
    const { freeBytes, floorBytes, spareBytes, reserveBytes, headroomBytes } = standing;
    const forData = Math.min(this.forData(volume, standing), spareBytes - headroomBytes);
    const allowed: Record<Purpose, number> = {
      data: forData,
      upkeep: repacking ? freeBytes - Math.max(floorBytes, reserveBytes / 2) : forData,
      metadata: spareBytes + reserveBytes / 4,
      'before-erase': freeBytes - floorBytes,
    };
    return bytes + (this.#underWay.get(volume) ?? 0) <= allowed[purpose];
  }

  /** Sets room aside for a block, until the result is called. Throws ENOSPC if the disk has none. */
  take(claim: Claim): () => void {
    const { device, bytes } = claim;
    const volume = this.room.libraries.get(device);
    if (!volume) return () => undefined;
    if (!this.allows(claim)) throw this.room.fullError(volume);
    const count = (change: number): void => void this.#underWay.set(volume, (this.#underWay.get(volume) ?? 0) + change);
    const takeBack = volume.lend(bytes);
    count(bytes);
    return () => {
      count(-bytes);
      takeBack();
    };
  }

  #share(volume: Volume, { spareBytes }: Standing): number {
    const cachedBytes = volume === this.room.cache ? this.files.usedBytes : 0;
    return Math.max(0, spareBytes + cachedBytes + this.#holding(volume).usedBytes) * CARTRIDGE_SHARE;
  }

  #holding(volume: Volume): Holding {
    this.#holdings ??= new Map();
    const known = this.#holdings.get(volume);
    if (known) return known;
    const holding: Holding = { usedBytes: 0, erasableBytes: 0, emptiedBytes: 0, pools: new Set() };
    for (const cartridge of this.cartridges.all()) {
      const { label, device, pool, place, usedBytes, capacityBytes } = cartridge;
      if (this.room.libraries.get(device) !== volume || place === 'missing') continue;
      holding.usedBytes += usedBytes;
      holding.pools.add(pool);
      if (device.library.traits.deletion === 'nothing') continue;
      holding.erasableBytes = Math.max(holding.erasableBytes, capacityBytes);
      if (isOnline(cartridge) && this.map.cartridge(label).state === 'retired') holding.emptiedBytes += usedBytes;
    }
    this.#holdings.set(volume, holding);
    return holding;
  }
}
