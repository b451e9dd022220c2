// Makes segments of slices that are in memory or in the cache.
import { join } from 'node:path';
import { free } from '../../../base/free.js';
import type { Basis } from '../../basis.js';
import { logFileName } from '../../log/frame.js';
import type { Slice } from '../../slice-map.js';
import { codersFor, lengthOf, tryToEncode } from '../format/segment.js';
import type { CachedSlice, EncodedSegment, SegmentName, SliceSource } from '../format/segment.js';

export interface Encoded {
  readonly segment: EncodedSegment;
  readonly slices: readonly number[];
  readonly sliceBytes: number;
}

const SLICES_PER_BREATH = 128;

/** Where a slice is now. It may have moved by the time that it is read. */
export function placeInCache({ options }: Basis, { id, length, crc, disk }: Slice): CachedSlice | undefined {
  return disk && { id, length, crc, path: join(options.directory.path, logFileName(disk.file)), offset: disk.offset };
}

export class Encoder {
  /** How many slices were left out, because the cache no longer had a good copy. */
  dropped = 0;
  /** New memory costs more than the work that is done in it, so that of written segments is used again. */
  readonly #spares: ArrayBuffer[] = [];
  #begun = false;

  constructor(private readonly basis: Basis) {}

  /** Undefined if none of the slices is left. */
  async encode(name: SegmentName, wanted: readonly SliceSource[]): Promise<Encoded | undefined> {
    const { options } = this.basis;
    // While the coders start, the first segment is made here and gets the drives going.
    const how = this.#begun || options.coders?.threads ? options : { ...options, coders: undefined };
    this.#begun = true;
    // A coder knows only that a read went wrong. The slice may have moved, be in the open frame, or be damaged.
    for (let slices = wanted; ;) {
      if (!codersFor(slices, how)) slices = await this.#load(slices);
      if (slices.length === 0) return undefined;
      const segment = await tryToEncode(name, slices, how, this.#spares.pop());
      if (!('unread' in segment)) {
        const sliceBytes = slices.reduce((sum, slice) => sum + lengthOf(slice), 0);
        return { segment, slices: slices.map(({ id }) => id), sliceBytes };
      }
      slices = await this.#load(slices, new Set(segment.unread));
    }
  }

  /** Call it once nothing reads the segment's body any more. */
  recycle({ room }: EncodedSegment): void {
    this.#spares.push(room);
  }

  /** Gives up the memory that waits for more segments. */
  rest(): void {
    this.#spares.splice(0).forEach(free);
  }

  async #load(sources: readonly SliceSource[], only?: ReadonlySet<number>): Promise<SliceSource[]> {
    const { slices, disk, options } = this.basis;
    const loaded: SliceSource[] = [];
    for (const source of sources) {
      if ('bytes' in source || only?.has(source.id) === false) {
        loaded.push(source);
        continue;
      }
      const slice = slices.get(source.id);
      const bytes = slice && (await disk.load(slice));
      if (!bytes) this.dropped++;
      else if (loaded.push(bytes) % SLICES_PER_BREATH === 0) await options.clock.breathe();
    }
    return loaded;
  }
}
