// Builds a tree from items that cannot be trusted, under a directory that has no name and that nobody can reach.
import { must } from '../../base/assert.js';
import { Corruption } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import type { Allotment, Op } from '../../hsm/index.js';
import { lengthOf } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, isRegular, newInode, S_IFDIR, typeOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, type TreeOp } from '../ops.js';
import { isSpecialName } from '../special/names.js';
import { ExtentOrder, isAttributeFor, isName, type Contents, type ItemOf, type Survey } from './items.js';
import { NAME_ROWS, unfinishedOp } from './unfinished.js';

/** The node that `more` adds to. */
interface Open {
  readonly ino: number;
  readonly order: ExtentOrder;
  readonly attributes: Set<Bytes>;
  listBytes: number;
}

type Counted = 'names' | 'nodes' | 'extents' | 'attributeBytes';

function demand(holds: unknown, fault: string): asserts holds {
  if (!holds) throw new Corruption(fault);
}

/** Each item is checked whole before any of it is committed, since an op that fails would stop the store. */
export class Planter {
  readonly top: number;
  readonly #allotment: Allotment;
  /** The directories from the top to the last one that was made. */
  readonly #trail: number[] = [];
  readonly #counts: Record<Counted, number> = { names: 0, nodes: 0, extents: 0, attributeBytes: 0 };
  #open: Open | undefined;

  /** Sets aside all the ids that the tree will need, and records that it is unfinished. */
  constructor(
    private readonly fs: FileSystem,
    private readonly survey: Survey,
    pool: string,
    private readonly uid: number,
  ) {
    const { hsm, tables, timeline } = fs;
    const timeUs = hsm.journal.settle();
    const { allotment, ops } = hsm.adoption.allot(pool, survey);
    const top = (this.top = fs.newIno());
    tables.counters.nextIno += survey.nodes;
    this.#allotment = allotment;
    const blank = newInode(top, S_IFDIR | 0o700, uid, 0, timeline.wallUs(timeUs));
    hsm.journal.commit([...ops, unfinishedOp({ pool, top }), inodeOp(blank)], uid, timeUs);
  }

  /** Returns what it cost, in rows. */
  take(item: ItemOf<'node' | 'more' | 'link'>): number {
    const { journal } = this.fs.hsm;
    const timeUs = journal.settle();
    const ops =
      item.is === 'node' ? this.#node(item) : item.is === 'link' ? this.#link(item) : this.#fill(this.#last(), item);
    journal.commit(ops, this.uid, timeUs);
    return NAME_ROWS + 2 * ops.length + (item.is === 'link' ? 0 : item.extents.length);
  }

  /** Throws unless all that the survey announced has come. */
  finish(): void {
    const whole = Object.entries(this.#counts).every(([name, count]) => count === this.survey[name as Counted]);
    demand(whole && this.#trail.length > 0, 'The tree is not as large as it was said to be.');
  }

  #count(what: Counted, amount: number): void {
    demand((this.#counts[what] += amount) <= this.survey[what], 'The tree is larger than it was said to be.');
  }

  #latest(ino: number): Inode {
    return must(this.fs.tables.inodes.latest(ino), 'a node that was made exists');
  }

  #last(): Inode {
    demand(this.#open, 'Some contents belong to no file.');
    return this.#latest(this.#open.ino);
  }

  #naming({ depth, name }: { depth: number; name: Bytes }, inode: Inode): TreeOp[] {
    const dir = this.#trail[depth - 1];
    const fits = isName(name) && !(depth === 1 && isSpecialName(name));
    demand(
      dir !== undefined && fits && !this.fs.present.view.lookup(dir, name),
      `The name "${display(name.slice(0, LIMITS.nameBytes))}" cannot be made.`,
    );
    this.#trail.length = depth;
    const parent = this.#latest(dir);
    const above = isDirectory(inode) ? [inodeOp({ ...parent, nlink: parent.nlink + 1 })] : [];
    return [['link', dir, name, inode.ino, typeOf(inode)], ...above];
  }

  #node(item: ItemOf<'node'>): Op[] {
    const { node } = item;
    const ino = this.top + this.#counts.nodes;
    this.#count('names', 1);
    this.#count('nodes', 1);
    const blank = newInode(ino, node.mode, node.uid, node.gid, 0);
    const inode = { ...blank, ...node, size: isDirectory(node) ? blank.size : node.size + node.target.length };
    demand(ino !== this.top || isDirectory(inode), 'The top is not a directory.');
    const naming = ino === this.top ? [] : this.#naming(item, inode);
    if (isDirectory(inode)) this.#trail.push(ino);
    this.#open = { ino, order: new ExtentOrder(node.size), attributes: new Set(), listBytes: 0 };
    return [...this.#fill(inode, item), ...naming];
  }

  #link(item: ItemOf<'link'>): Op[] {
    this.#count('names', 1);
    demand(item.node < this.#counts.nodes, 'A link leads out of the tree.');
    const inode = this.#latest(this.top + item.node);
    demand(!isDirectory(inode) && inode.nlink < LIMITS.hardLinks, 'A directory, or a file, has too many names.');
    return [...this.#naming(item, inode), inodeOp({ ...inode, nlink: inode.nlink + 1 })];
  }

  #fill(inode: Inode, { attributes, extents, segments }: Contents): Op[] {
    const open = must(this.#open, 'a node is opened before it is filled');
    const { ino } = inode;
    const ops: Op[] = [];
    for (const [name, value] of attributes) {
      this.#count('attributeBytes', name.length + value.length);
      const fits = !open.attributes.has(name) && (open.listBytes += name.length + 1) <= LIMITS.attributeListBytes;
      demand(fits && isAttributeFor(inode, name, value), 'An attribute is not allowed.');
      open.attributes.add(name);
      ops.push(['xattr', ino, name, value] satisfies TreeOp);
    }
    this.#count('extents', extents.length);
    const mapped = extents.map((extent) => ({ ...extent, slice: this.#allotment.sliceBase + extent.slice.id }));
    if (mapped.length > 0) {
      demand(isRegular(inode) && mapped.every((extent) => open.order.admits(extent)), 'A map is malformed.');
      const slices = extents.map(({ slice }) => slice);
      ops.push(...this.fs.hsm.adoption.enter(this.#allotment, slices, segments), mapOp(ino, mapped));
    }
    return [inodeOp({ ...inode, xattrs: open.attributes.size, dataBytes: inode.dataBytes + lengthOf(mapped) }), ...ops];
  }
}
