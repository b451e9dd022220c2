import { z } from 'zod';
import type { Catalog } from '../devices/catalog/catalog.js';
import type { ArchiveMap } from './archive/archive-map.js';
import { binary, flag, whole, type OpOf, type OpTable } from './log/record.js';
import type { SliceMap } from './slice-map.js';

/** For each copy, the pools that may take it, in order of preference. */
export const targetShape = z.array(z.array(z.string()).min(1)).min(1);
export type Target = z.infer<typeof targetShape>;

const cartridgeState = z.enum(['open', 'full', 'retired', 'blank']);
export type CartridgeState = z.infer<typeof cartridgeState>;

const shapes = {
  slice: z.tuple([whole, whole, whole]),
  place: z.tuple([whole, whole, whole, whole, binary, flag]),
  evict: z.tuple([z.array(whole)]),
  damage: z.tuple([whole, flag]),
  segment: z.tuple([whole, flag, whole, targetShape, whole, z.array(whole)]),
  copy: z.tuple([whole, z.string(), whole, flag]),
  uncopy: z.tuple([whole, z.string()]),
  target: z.tuple([whole, targetShape]),
  cartridge: z.tuple([z.string(), cartridgeState, whole]),
  setting: z.tuple([z.string(), z.string()]),
};

export type HsmOp = OpOf<typeof shapes>;

export function defineHsmOps(ops: OpTable, catalog: Catalog, slices: SliceMap, archive: ArchiveMap): void {
  ops.define(shapes, {
    slice: ([id, length, crc], { timeUs }) => slices.add(id, length, crc, timeUs),
    place: ([id, file, offset, length, sums, unarchived]) =>
      slices.place(id, { file, offset, length, sums, unarchived, damaged: 0 }),
    evict: ([ids]) => ids.forEach((id) => slices.evict(id)),
    damage: ([id, damaged]) => slices.markDamaged(id, damaged),
    segment: ([id, metadata, length, target, next, ids]) => {
      const content = ids.reduce((sum, slice) => sum + slices.assign(slice, id), 0);
      if (metadata || content > 0) archive.add({ id, metadata, length, content, live: content, target, next });
    },
    copy: ([segment, label, position, good]) => archive.putCopy({ segment, label, position, good }),
    uncopy: ([segment, label]) => archive.dropCopy(segment, label),
    target: ([segment, target]) => archive.setTarget(segment, target),
    cartridge: ([label, state, sinceUs]) => archive.setCartridge(label, state, sinceUs),
    setting: ([name, value]) => catalog.run('REPLACE INTO settings VALUES (?, ?)', name, value),
  });
}
