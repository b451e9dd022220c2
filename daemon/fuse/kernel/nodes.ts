import { Errno } from '../../../devices/errors.js';
import { S_IFDIR, S_IFMT } from '../../../fs/inode.js';
import { keyOf, treeNode, type Node } from '../../../fs/node.js';
import type { Tree } from '../../../fs/tree.js';

const FIRST_COUNTED_ID = 2 ** 48;

/** The ids by which the kernel knows nodes. Those of the present are inode numbers, and so cost no memory. */
export class Nodes {
  readonly #byId = new Map<number, { node: Node; key: string; lookups: number }>();
  readonly #byKey = new Map<string, number>();
  #nextId = FIRST_COUNTED_ID;

  constructor(private readonly present: Tree) {}

  get(id: number): Node {
    if (id < FIRST_COUNTED_ID) return treeNode(this.present, id);
    const known = this.#byId.get(id);
    if (!known) throw new Errno('ESTALE');
    return known.node;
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
      this.#byId.set(id, { node, key, lookups: 0 });
    }
    this.#byId.get(id)!.lookups++;
    return id;
  }

  forget(id: number, lookups: number): void {
    const known = this.#byId.get(id);
    if (!known || (known.lookups -= lookups) > 0) return;
    this.#byId.delete(id);
    this.#byKey.delete(known.key);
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
