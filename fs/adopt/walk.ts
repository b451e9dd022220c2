// Walks the tree of a catalog that cannot be trusted, and leaves out all that may not be adopted.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { Corruption } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import type { ForeignSegment, Hsm } from '../../hsm/index.js';
import { isDirectory, isRegular, ROOT_INO, shownReadUs, timespecOf, typeOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { SET_ID_BITS } from '../posix/privileges.js';
import { InodeSet } from '../query/inode-set.js';
import { isSpecialName } from '../special/names.js';
import type { Entry } from '../tables/entries.js';
import { entriesOf, extentsOf, type View } from '../view.js';
import {
  ADOPTION_LIMITS,
  ExtentOrder,
  extentShape,
  isAttributeFor,
  isName,
  nodeShape,
  type Contents,
  type ForeignNode,
  type ItemOf,
  type Omission,
} from './items.js';

export type Step = ItemOf<'node' | 'more' | 'link' | 'progress'> | { is: 'omitted'; reason: Omission; path: Bytes };

interface Level {
  readonly name: Bytes;
  readonly entries: Iterator<Entry, unknown>;
  last: Bytes;
}

const DEVICES: readonly number[] = [constants.S_IFCHR, constants.S_IFBLK];
/** The map of a larger file is read twice, as it may be left out for its last extent. */
const KEPT_ITEMS = 16;

/** Some of a file's data is in no segment of this archive. */
class DataMissing extends Corruption {}

function nodeOf(inode: Inode): ForeignNode | undefined {
  const { mode, size } = inode;
  const within = ({ sec, nsec }: Inode['atime']): Inode['atime'] => ({
    sec: Math.max(Number.MIN_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, sec)),
    nsec,
  });
  return nodeShape.safeParse({
    ...inode,
    mode: isDirectory(inode) ? mode : mode - (mode & SET_ID_BITS),
    size: isRegular(inode) ? size : 0,
    atime: within(shownReadUs(inode) > 0 ? timespecOf(shownReadUs(inode)) : inode.atime),
    mtime: within(inode.mtime),
    ctime: within(inode.ctime),
  }).data;
}

export class Walk {
  /** The cartridges that are not at hand, and that hold the only copy of something that was walked. */
  readonly wanted = new Set<string>();
  readonly #levels: Level[] = [];
  readonly #directories = new InodeSet();
  /** The files with several names that have been met, by their inodes. */
  readonly #linked = new Map<number, { node: number; names: number }>();
  readonly #segments = new LRUCache<number, ForeignSegment>({ max: 4096 });
  #nodes = 0;

  constructor(
    private readonly hsm: Pick<Hsm, 'data' | 'adoption'>,
    private readonly view: View,
  ) {}

  *steps(): Generator<Step, void, void> {
    const root = this.view.inode(ROOT_INO);
    if (root && isDirectory(root)) yield* this.#visit('', root);
    if (this.#nodes === 0) throw new Corruption('It has no root directory.');
    for (let level; (level = this.#levels.at(-1));) {
      const next = level.entries.next();
      if (next.done) {
        this.#levels.pop();
        continue;
      }
      const { name, ino } = next.value;
      // A listing goes on after its last name, so one that is out of order might never end.
      if (typeof name !== 'string' || name <= level.last) throw new Corruption('A directory is out of order.');
      level.last = name;
      const inode = Number.isSafeInteger(ino) && ino > 0 ? this.view.inode(ino) : undefined;
      if (!isName(name) || (this.#levels.length === 1 && isSpecialName(name))) yield this.#omit('name', name);
      else if (!inode) yield this.#omit('malformed', name);
      else if (this.#levels.length > ADOPTION_LIMITS.depth) yield this.#omit('depth', name);
      else yield* this.#visit(name, inode);
    }
  }

  #omit(reason: Omission, name: Bytes): Step {
    const path = [...this.#levels.slice(1).map((level) => level.name), name].join('/') || '.';
    return { is: 'omitted', reason, path: path.slice(-ADOPTION_LIMITS.textLength).replace(/[\u0100-\uffff]/g, '?') };
  }

  *#visit(name: Bytes, inode: Inode): Generator<Step, void, void> {
    const { ino } = inode;
    const depth = this.#levels.length;
    const linked = this.#linked.get(ino);
    if (this.#directories.has(ino) || linked?.names === LIMITS.hardLinks) return yield this.#omit('link', name);
    if (linked) {
      linked.names++;
      return yield { is: 'link', depth, name, node: linked.node };
    }
    const node = nodeOf(inode);
    if (!node) return yield this.#omit(DEVICES.includes(typeOf(inode)) ? 'device' : 'malformed', name);

    let kept: Contents[] | undefined = [];
    try {
      for (const some of this.#data(inode)) {
        if (!kept || kept.push(some) > KEPT_ITEMS) kept = undefined;
        if (!kept) yield { is: 'progress' };
      }
    } catch (error) {
      if (!(error instanceof Corruption)) throw error;
      return yield this.#omit(error instanceof DataMissing ? 'data' : 'malformed', name);
    }
    if (node.mode !== inode.mode) yield this.#omit('set-id', name);
    const first = kept?.shift() ?? { attributes: [], extents: [], segments: [] };
    let item: ItemOf<'node' | 'more'> = { is: 'node', depth, name, node, ...first };
    for (const attribute of this.#attributes(ino, node)) {
      if (!attribute) yield this.#omit('attribute', name);
      else if (item.attributes.push(attribute) === ADOPTION_LIMITS.attributesPerItem) {
        yield item;
        item = { is: 'more', attributes: [], extents: [], segments: [] };
      }
    }
    yield item;
    for (const some of kept ?? this.#data(inode)) yield { is: 'more', ...some };

    if (isDirectory(node)) {
      this.#directories.add(ino);
      this.#levels.push({ name, entries: entriesOf(this.view, ino), last: '' });
    } else if (this.view.links(ino).length > 1) this.#linked.set(ino, { node: this.#nodes, names: 1 });
    this.#nodes++;
  }

  /** Undefined stands for one that is left out. */
  *#attributes(ino: number, node: ForeignNode): Generator<[Bytes, Buffer] | undefined> {
    let listBytes = 0;
    for (const name of new Set(this.view.xattrNames(ino))) {
      const value = typeof name === 'string' ? this.view.xattr(ino, name) : undefined;
      const fits = value instanceof Buffer && isAttributeFor(node, name, value);
      yield fits && (listBytes += name.length + 1) <= LIMITS.attributeListBytes ? [name, value] : undefined;
    }
  }

  *#data(inode: Inode): Generator<Contents> {
    if (!isRegular(inode)) return;
    const order = new ExtentOrder(inode.size);
    let some: Contents = { attributes: [], extents: [], segments: [] };
    for (const stored of extentsOf(this.view, inode)) {
      const slice = this.hsm.data.get(stored.slice);
      const segment = slice?.segment === undefined ? undefined : this.#segment(slice.segment);
      if (slice && !segment) throw new DataMissing();
      const extent = extentShape.safeParse({ ...stored, slice }).data;
      if (!extent || !segment || !order.admits(stored)) throw new Corruption('An extent is malformed.');
      if (!some.segments.some(({ id }) => id === segment.id)) some.segments.push(segment);
      if (some.extents.push(extent) < ADOPTION_LIMITS.extentsPerItem) continue;
      yield some;
      some = { attributes: [], extents: [], segments: [] };
    }
    if (some.extents.length > 0) yield some;
  }

  #segment(id: number): ForeignSegment | undefined {
    const known = this.#segments.get(id);
    const found = known ? undefined : this.hsm.adoption.describe(id);
    if (!found) return known;
    if (!found.atHand) for (const { label } of found.segment.copies) this.wanted.add(label);
    this.#segments.set(id, found.segment);
    return found.segment;
  }
}
