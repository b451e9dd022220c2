// What the reader of an untrusted archive hands over, and the rules that all of it must meet.
import { constants } from 'node:fs';
import { z } from 'zod';
import { Errno } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import { isTimeZone } from '../../base/text/times.js';
import {
  binary,
  foreignSegmentShape,
  foreignSliceShape,
  lastSegmentShape,
  lastSliceShape,
  whole,
} from '../../hsm/index.js';
import { endOf, windowOf, type Extent } from '../extents.js';
import { isDirectory, isRegular, S_IFDIR, S_IFLNK, S_IFREG, typeOf } from '../inode.js';
import { LIMITS } from '../limits.js';
import { ACCESS_ACL, decodeAcl, DEFAULT_ACL, isAclName, permissionsOf } from '../posix/acl.js';
import { STATE_ATTRIBUTE } from '../posix/attributes.js';
import { SET_ID_BITS } from '../posix/privileges.js';
import { KIND_NAMES } from '../query/keys/kinds.js';

export const ADOPTION_LIMITS = {
  names: 500_000_000,
  extents: 2 ** 32,
  /** No path that a system call takes is deeper. */
  depth: 2048,
  extentsPerWindow: 65_536,
  indexes: 64,
  /** These keep a record, and so the wait of everyone else, short. */
  extentsPerItem: 256,
  attributesPerItem: 8,
  /** Of the paths, labels and problems that a report names. */
  examples: 20,
  textLength: 4096,
} as const;

export const OMISSIONS = [
  'set-id',
  'device',
  'attribute',
  'name',
  'link',
  'depth',
  'malformed',
  'data',
  'index',
] as const;
export type Omission = (typeof OMISSIONS)[number];

const NO_ID = 0xffff_ffff;
const NAMING_TAGS = [0x02, 0x08];
const TYPES: readonly number[] = [S_IFREG, S_IFDIR, S_IFLNK, constants.S_IFIFO, constants.S_IFSOCK];

function isBytes(text: string, most: number): boolean {
  return text.length <= most && !text.includes('\0') && !/[\u0100-\uffff]/.test(text);
}

export function isName(name: Bytes): boolean {
  return isBytes(name, LIMITS.nameBytes) && !['', '.', '..'].includes(name) && !name.includes('/');
}

function isUserAttribute(name: Bytes): boolean {
  return isBytes(name, LIMITS.attributeNameBytes) && /^user\../s.test(name) && name !== STATE_ATTRIBUTE;
}

/** An access list may grant no more than the mode shows. */
export function isAttributeFor(node: { mode: number }, name: Bytes, value: Buffer): boolean {
  if (!isAclName(name)) return isUserAttribute(name) && value.length <= LIMITS.attributeValueBytes;
  if (typeOf(node) === S_IFLNK || (name === DEFAULT_ACL && !isDirectory(node))) return false;
  try {
    const acl = decodeAcl(value);
    if (acl.some(({ tag, id }) => NAMING_TAGS.includes(tag) && id === NO_ID)) return false;
    return name !== ACCESS_ACL || permissionsOf(acl) === (node.mode & 0o777);
  } catch (error) {
    if (error instanceof Errno) return false;
    throw error;
  }
}

/** Follows one file's extents, which must ascend and stay within its size. */
export class ExtentOrder {
  #end = 0;
  #inWindow = 0;

  constructor(private readonly size: number) {}

  admits(extent: Extent): boolean {
    this.#inWindow = windowOf(extent.start) === windowOf(this.#end - 1) ? this.#inWindow + 1 : 1;
    const follows = extent.start >= this.#end;
    this.#end = endOf(extent);
    return follows && this.#end <= this.size && this.#inWindow <= ADOPTION_LIMITS.extentsPerWindow;
  }
}

const time = z.object({ sec: z.int(), nsec: whole.max(999_999_999) });
const owner = whole.max(NO_ID - 1);

export const nodeShape = z
  .object({
    mode: whole.max(0xffff),
    uid: owner,
    gid: owner,
    size: whole.max(LIMITS.fileBytes),
    atime: time,
    mtime: time,
    ctime: time,
    target: z.string().refine((target) => isBytes(target, LIMITS.linkTargetBytes)),
  })
  .refine((node) => TYPES.includes(typeOf(node)) && (isDirectory(node) || (node.mode & SET_ID_BITS) === 0))
  .refine((node) => (typeOf(node) === S_IFLNK) === (node.target !== '') && (isRegular(node) || node.size === 0));

export const extentShape = z
  .object({ start: whole.max(LIMITS.fileBytes), length: whole.positive(), skip: whole, slice: foreignSliceShape })
  .refine(({ start, length }) => windowOf(start) === windowOf(start + length - 1))
  .refine(({ length, skip, slice }) => skip + length <= slice.length);

const contents = {
  attributes: z.array(z.tuple([z.string(), binary])).max(ADOPTION_LIMITS.attributesPerItem),
  extents: z.array(extentShape).max(ADOPTION_LIMITS.extentsPerItem),
  segments: z.array(foreignSegmentShape).max(ADOPTION_LIMITS.extentsPerItem),
};

/** The names come depth first, so `depth` says which directory holds one, and none outside the tree can be meant. */
const place = { depth: whole.max(ADOPTION_LIMITS.depth), name: z.string() };

export const indexShape = z.object({
  attribute: z.string().refine(isUserAttribute),
  kind: z.enum(KIND_NAMES),
  zone: z.string().max(100).refine(isTimeZone),
});

const texts = z.array(z.string().max(ADOPTION_LIMITS.textLength)).max(ADOPTION_LIMITS.examples);
const names = whole.max(ADOPTION_LIMITS.names);

const surveyShape = z.object({
  is: z.literal('survey'),
  store: z.string().regex(/^[0-9a-f]{32}$/),
  at: z.string().max(100),
  names,
  nodes: names,
  files: names,
  directories: names,
  extents: whole.max(ADOPTION_LIMITS.extents),
  bytes: whole,
  attributeBytes: whole,
  lastSlice: lastSliceShape,
  lastSegment: lastSegmentShape,
  indexes: z.array(indexShape).max(ADOPTION_LIMITS.indexes),
  omitted: z.array(z.object({ reason: z.enum(OMISSIONS), count: whole, paths: texts })).max(OMISSIONS.length),
  /** Cartridges that are not at hand, and hold the only copy of some of the tree. */
  wanted: texts,
  problems: texts,
});

/** A survey, then each name of the tree, then the end. `node` of a link counts the nodes before it. */
export const itemShape = z.discriminatedUnion('is', [
  surveyShape,
  z.object({ is: z.literal('node'), ...place, node: nodeShape, ...contents }),
  z.object({ is: z.literal('more'), ...contents }),
  z.object({ is: z.literal('link'), ...place, node: whole }),
  z.object({ is: z.literal('progress') }),
  z.object({ is: z.literal('end') }),
]);

export type Item = z.infer<typeof itemShape>;
export type ItemOf<Kind extends Item['is']> = Extract<Item, { is: Kind }>;
export type Survey = ItemOf<'survey'>;
export type Contents = Omit<ItemOf<'more'>, 'is'>;
export type ForeignNode = z.infer<typeof nodeShape>;
