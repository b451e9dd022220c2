// The ops of this layer, as records hold them. `apply-ops.ts` says what they do.
import { z } from 'zod';
import { args, binary, flag, whole, type OpOf, type OpShape } from '../hsm/index.js';
import { toExtentFields, windowOf, type Extent } from './extents.js';
import { inodeFieldsShape, toFields, type Inode, type InodeFields } from './inode.js';
import { KIND_NAMES } from './query/keys/kinds.js';
import type { Link } from './tables/entries.js';

export const CHANGE_KINDS = ['created', 'changed', 'renamed', 'deleted'] as const;
export type ChangeKind = (typeof CHANGE_KINDS)[number];

const extentShape = z
  .tuple([whole, whole.positive(), whole, whole])
  .refine(([start, length]) => windowOf(start) === windowOf(start + length - 1));

/** `fromFields` names its arguments, and needs the record's time for that. */
const inodeShape: OpShape<InodeFields, { readonly ino: number; readonly fields: InodeFields }> = {
  stored: inodeFieldsShape,
  read(op) {
    const fields = op.slice(1) as InodeFields;
    const [ino] = fields;
    return { ino, fields };
  },
};

/** The ops that change what a view shows. */
export const treeShapes = {
  inode: inodeShape,
  link: args({ dir: whole }, { name: z.string() }, { ino: whole }, { type: whole }),
  unlink: args({ dir: whole }, { name: z.string() }),
  map: args({ ino: whole }, { changes: z.array(extentShape) }),
  xattr: args({ ino: whole }, { name: z.string() }, { value: binary.nullable() }),
  note: args(
    { ino: whole },
    { kind: whole.max(CHANGE_KINDS.length - 1) },
    { dir: whole },
    { name: z.string() },
    { fromDir: whole },
    { fromName: z.string() },
    { versionUs: whole },
  ),
};

export const otherShapes = {
  read: args({ reads: z.array(z.tuple([whole, whole])) }),
  peek: args({ reads: z.array(z.tuple([whole, whole])) }),
  pin: args({ inos: z.array(whole) }, { pinned: flag }),
  snapshot: args({ name: z.string() }, { timeUs: whole }),
  horizon: args({ timeUs: whole }, { notesUs: whole.optional() }),
  prune: args({ targets: z.array(z.tuple([whole, flag])) }, { kept: z.array(whole) }),
  thin: args(
    { ino: whole },
    { open: flag },
    { kept: z.array(whole) },
    { some: z.array(whole) },
    { throughUs: whole },
    { later: z.array(whole).nullable() },
  ),
  shed: args({ ino: whole }, { open: flag }, { kept: z.array(whole) }, { afterUs: whole }, { throughUs: whole }),
  hold: args({ transaction: whole }, { slice: whole }),
  unhold: args({ transaction: whole }),
  index: args({ attribute: z.string() }, { kind: z.enum(KIND_NAMES) }, { zone: z.string() }),
  cover: args({ attribute: z.string() }, { through: whole }),
  unindex: args({ attribute: z.string() }),
  query: args({ name: z.string() }, { path: z.string() }, { expression: z.string() }),
  unquery: args({ name: z.string() }),
};

export type TreeOp = OpOf<typeof treeShapes>;
export type FsOp = TreeOp | OpOf<typeof otherShapes>;

export function inodeOp(inode: Inode): TreeOp {
  return ['inode', ...toFields(inode)];
}

export function mapOp(ino: number, changes: readonly Extent[]): TreeOp {
  return ['map', ino, changes.map(toExtentFields)];
}

const NOWHERE: Link = { dir: 0, name: '' };

/** An entry for `varve log`. */
export function noteOp(kind: ChangeKind, ino: number, at = NOWHERE, from = NOWHERE): TreeOp {
  return ['note', ino, CHANGE_KINDS.indexOf(kind), at.dir, at.name, from.dir, from.name, 0];
}

/** Marks the state that a file had at `timeUs` as one of its versions. */
export function versionOp(ino: number, timeUs: number): TreeOp {
  return ['note', ino, CHANGE_KINDS.indexOf('changed'), 0, '', 0, '', timeUs];
}
