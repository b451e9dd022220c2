// How much more data the archive can take: what placement allows on the cartridges, within the disks under them.
import type { Volume } from '../../devices/volume/volume.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import { reserveBytes } from '../archive/writing/placement.js';
import type { Parts } from '../parts.js';

/** An object store has no size, and counts as this much. */
export const BOUNDLESS_BYTES = 2 ** 50;
/** What is left of a segment after its head, its checksums and the metadata that describes it. */
const PAYLOAD_SHARE = 0.98;

/** The most that fits `copies` times into these rooms, with no two copies of anything in the same one. */
export function apart(rooms: readonly number[], copies: number): number {
  const largestFirst = rooms.toSorted((a, b) => b - a);
  let sum = rooms.reduce((total, room) => total + room, 0);
  let most = sum / copies;
  for (let taken = 1; taken < copies; taken++) {
    sum -= largestFirst[taken - 1] ?? 0;
    most = Math.min(most, sum / (copies - taken));
  }
  return most;
}

function freeOn({ map }: Parts, { label, capacityBytes, usedBytes, device }: Shelved): number {
  const { state } = map.cartridge(label);
  // An emptied cartridge is erased when it is needed.
  if (state === 'retired') return device.library.traits.deletion === 'nothing' ? 0 : capacityBytes;
  const strangers = state === 'blank' ? usedBytes > 0 : usedBytes === 0 && map.holdsCopies(label);
  return state === 'full' || strangers ? 0 : Math.max(0, capacityBytes - usedBytes);
}

/** In whole segments, as the rest of a cartridge may take none. */
function roomInPool(hsm: Parts, members: readonly Shelved[], copies: number): number {
  const { segmentBytes, catalog } = hsm.options;
  const library = members[0]?.device.library;
  if (!library) return 0;
  if (library.traits.supply === 'on-demand') return BOUNDLESS_BYTES;
  const whole = (bytes: number): number => Math.max(0, Math.floor(bytes / segmentBytes) * segmentBytes);
  const free = members.map((cartridge) => freeOn(hsm, cartridge));
  const capacityBytes = members.reduce((sum, cartridge) => sum + cartridge.capacityBytes, 0);
  const keptBytes = reserveBytes(
    { cartridges: members.length, capacityBytes, traits: library.traits },
    { purpose: 'data', bytes: 0, copies, metadataBytes: 2 * catalog.sizeBytes() },
  );
  const sharedBytes = (free.reduce((sum, bytes) => sum + bytes, 0) - keptBytes) / copies;
  return whole(Math.min(sharedBytes, apart(free.map(whole), copies)));
}

/** Counted before copies are made. `roomOn` says what new data may take of a disk. */
export function archiveRoom(hsm: Parts, roomOn: (volume: Volume) => number): number {
  const { target, devices } = hsm.options;
  const online = hsm.cartridges.all().filter(isOnline);
  const unanswered =
    !hsm.cartridges.allAnswered ||
    devices.some(({ library }) => library.traits.remote && library.cartridges().length === 0);
  const diskOf = (pool: string): Volume | undefined => {
    const member = online.find((cartridge) => cartridge.pool === pool);
    return member && hsm.room.libraries.get(member.device);
  };
  const roomIn = (pool: string): number => {
    const members = online.filter((cartridge) => cartridge.pool === pool);
    // A library shows no cartridges until it has answered, which is not the same as being full.
    if (members.length === 0 && unanswered) return BOUNDLESS_BYTES;
    return roomInPool(hsm, members, target.filter((pools) => pools.includes(pool)).length);
  };
  const rooms = new Map([...new Set(target.flat())].map((pool) => [pool, roomIn(pool)]));
  // The last segment may not fit. One that is written to make room holds about a quarter of the cache at most.
  const lastBytes = Math.min(hsm.options.segmentBytes, hsm.space.limitBytes / 3);
  const roomForCopy = (pools: readonly string[]): number => {
    const byDisk = new Map<Volume | undefined, number>();
    for (const pool of pools) byDisk.set(diskOf(pool), (byDisk.get(diskOf(pool)) ?? 0) + (rooms.get(pool) ?? 0));
    let sum = 0;
    for (const [disk, bytes] of byDisk) {
      sum += disk ? Math.min(bytes, Math.max(0, roomOn(disk) / hsm.libraryRoom.copiesOn(disk) - lastBytes)) : bytes;
    }
    return sum;
  };
  const bytes = Math.min(...target.map(roomForCopy));
  return bytes >= BOUNDLESS_BYTES ? BOUNDLESS_BYTES : bytes * PAYLOAD_SHARE;
}
