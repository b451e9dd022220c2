// The ops of this layer, and what each does to the catalog.
import { z } from 'zod';
import type { Catalog } from '../devices/catalog/catalog.js';
import type { ArchiveMap } from './archive/archive-map.js';
import { cartridgeState, targetShape } from './archive/target.js';
import { args, type OpOf } from './log/op.js';
import { binary, flag, whole, type OpTable } from './log/record.js';
import type { SliceMap } from './slice-map.js';

export const hsmShapes = {
  slice: args({ id: whole }, { length: whole }, { crc: whole }),
  place: args(
    { id: whole },
    { file: whole },
    { offset: whole },
    { length: whole },
    { sums: binary },
    { unarchived: flag },
  ),
  evict: args({ ids: z.array(whole) }),
  damage: args({ id: whole }, { damaged: flag }),
  segment: args(
    { id: whole },
    { metadata: flag },
    { length: whole },
    { target: targetShape },
    { next: whole },
    { ids: z.array(whole) },
  ),
  copy: args({ segment: whole }, { label: z.string() }, { position: whole }, { good: flag }),
  uncopy: args({ segment: whole }, { label: z.string() }),
  target: args({ segment: whole }, { target: targetShape }),
  cartridge: args({ label: z.string() }, { state: cartridgeState }, { sinceUs: whole }),
  allot: args({ nextSlice: whole }, { nextSegment: whole }),
  setting: args({ name: z.string() }, { value: z.string() }),
};

export type HsmOp = OpOf<typeof hsmShapes>;

export function defineHsmOps(ops: OpTable, catalog: Catalog, slices: SliceMap, archive: ArchiveMap): void {
  ops.define(hsmShapes, {
    slice: ({ id, length, crc }, { timeUs }) => slices.add(id, length, crc, timeUs),
    place: ({ id, file, offset, length, sums, unarchived }) =>
      slices.place(id, { file, offset, length, sums, unarchived, damaged: 0 }),
    evict: ({ ids }) => ids.forEach((id) => slices.evict(id)),
    damage: ({ id, damaged }) => slices.markDamaged(id, damaged),
    segment: ({ id, metadata, length, target, next, ids }) => {
      const content = ids.reduce((sum, slice) => sum + slices.assign(slice, id), 0);
      if (metadata || content > 0) archive.add({ id, metadata, length, content, live: content, target, next });
    },
    copy: ({ segment, label, position, good }) => archive.putCopy({ segment, label, position, good }),
    uncopy: ({ segment, label }) => archive.dropCopy(segment, label),
    target: ({ segment, target }) => archive.setTarget(segment, target),
    cartridge: ({ label, state, sinceUs }) => archive.setCartridge(label, state, sinceUs),
    allot: ({ nextSlice, nextSegment }) => {
      slices.skipTo(nextSlice);
      archive.skipTo(nextSegment);
    },
    setting: ({ name, value }) => catalog.run('REPLACE INTO settings (name, value) VALUES (?, ?)', name, value),
  });
}
