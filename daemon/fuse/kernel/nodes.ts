// The numbers by which the kernel refers to nodes and to open handles.
import { randomInt } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { Errno } from '../../../base/errors.js';
import { ROOT_INO, S_IFDIR, S_IFMT } from '../../../fs/inode.js';
import { keyOf, treeNode, type Node, type Stat } from '../../../fs/node.js';
import type { Tree } from '../../../fs/tree.js';

const FIRST_COUNTED_ID = 2 ** 48;
/** So many nodes outside the present stay known after the kernel has forgotten them, for the sake of file handles. */
const MOST_FORGOTTEN = 65_536;
const GENERATIONS = 2 ** 32 - 1;

interface Counted {
  readonly node: Node;
  readonly key: string;
  /** Where it was last found. */
  parent: number;
  lookups: number;
}

/** The ids by which the kernel knows nodes. Those of the present are inode numbers, and so cost no memory. */
export class Nodes {
  readonly #byId = new Map<number, Counted>();
  readonly #byKey = new Map<string, number>();
  readonly #forgotten = new LRUCache<number, Counted>({
    maxSize: MOST_FORGOTTEN,
    sizeCalculation: () => 1,
    dispose: ({ key }, id, reason) => reason === 'evict' && this.#byId.delete(id) && this.#byKey.delete(key),
  });
  readonly #mountGeneration = 1 + randomInt(GENERATIONS);
  #nextId = FIRST_COUNTED_ID;

  constructor(private readonly present: Tree) {}

  get(id: number): Node {
    return id < FIRST_COUNTED_ID ? treeNode(this.present, id) : this.#counted(id).node;
  }

  /**
   * A file handle holds an id and this number. A crash or a rebuild can give an inode number out again, but not at the
   * same instant, and each mount counts the other ids anew.
   */
  generation(id: number, { createdUs }: Stat): number {
    if (id === ROOT_INO) return 0;
    if (id >= FIRST_COUNTED_ID || this.present.kind !== 'present') return this.#mountGeneration;
    return createdUs && 1 + (createdUs % GENERATIONS);
  }

  /** Undefined for a directory of the present, whose inode says where it is. */
  parentOf(id: number): number | undefined {
    return id < FIRST_COUNTED_ID ? undefined : this.#counted(id).parent;
  }

  /** Counts one lookup, which the kernel will hand back. */
  remember(node: Node, mode: number, parent: number, name: string): number {
    if (node.kind === 'inode' && node.tree === this.present) return node.ino;
    // The kernel allows a directory only one name, but many paths lead to the same instant.
    const aliased = node.kind === 'inode' && node.tree.kind === 'past' && (mode & S_IFMT) === S_IFDIR;
    const key = aliased ? `${keyOf(node)}/${parent}/${name}` : keyOf(node);
    let id = this.#byKey.get(key);
    if (id === undefined) {
      this.#byKey.set(key, (id = this.#nextId++));
      this.#byId.set(id, { node, key, parent, lookups: 0 });
    }
    this.#counted(id).parent = parent;
    this.rememberAgain(id);
    return id;
  }

  /** Counts one lookup of a node by its id. */
  rememberAgain(id: number): void {
    if (id >= FIRST_COUNTED_ID && this.#counted(id).lookups++ === 0) this.#forgotten.delete(id);
  }

  forget(id: number, lookups: number): void {
    const known = this.#byId.get(id);
    if (!known) return;
    known.lookups = Math.max(0, known.lookups - lookups);
    if (known.lookups === 0) this.#forgotten.set(id, known);
  }

  #counted(id: number): Counted {
    const known = this.#byId.get(id);
    if (!known) throw new Errno('ESTALE');
    return known;
  }
}

/** Numbers for things that are open. */
export class Handles<Open> extends Map<number, Open> {
  #last = 0;

  add(open: Open): number {
    this.set(++this.#last, open);
    return this.#last;
  }

  require(id: number): Open {
    const open = this.get(id);
    if (!open) throw new Errno('EBADF');
    return open;
  }
}
