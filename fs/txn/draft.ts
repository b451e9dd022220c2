// Holds a transaction's changes until it ends.
import { lastOf } from '../../base/assert.js';
import type { Bytes } from '../../base/text/names.js';
import { readOp } from '../../hsm/index.js';
import { byWindow, fromExtentFields, paint, type Extent } from '../extents.js';
import { nextVersion, type Inode } from '../inode.js';
import { treeShapes, type TreeOp } from '../ops.js';
import { byName, type Entry, type Link } from '../tables/entries.js';
import type { View } from '../view.js';

/** Changed values by inode and key. */
export class Overrides<Key, Value> extends Map<number, Map<Key, Value>> {
  put(ino: number, key: Key, value: Value): void {
    this.set(ino, (this.get(ino) ?? new Map<Key, Value>()).set(key, value));
  }
}

/** A view with changes of its own laid over it, in memory. Null stands for what was removed. */
export class Draft implements View {
  readonly inodes = new Map<number, Inode>();
  readonly entries = new Overrides<Bytes, Entry | null>();
  readonly windows = new Overrides<number, readonly Extent[]>();
  readonly xattrs = new Overrides<Bytes, Buffer | null>();
  /** A measure of its memory, and of the record that would commit it. */
  steps = 0;
  readonly #addedLinks = new Overrides<string, Link>();

  constructor(readonly base: View) {}

  apply(stored: TreeOp, timeUs: number): void {
    const op = readOp(treeShapes, stored);
    switch (op.is) {
      case 'inode':
        this.steps += Number(!this.inodes.has(op.ino));
        return void this.inodes.set(op.ino, nextVersion(op.fields, timeUs, this.inode(op.ino)));
      case 'link': {
        const { dir, name, ino, type } = op;
        this.steps += 2;
        this.#addedLinks.put(ino, `${dir} ${name}`, { dir, name });
        return this.entries.put(dir, name, { name, ino, type, bornUs: timeUs });
      }
      case 'unlink':
        this.steps += 2;
        return this.entries.put(op.dir, op.name, null);
      case 'map':
        for (const [index, changes] of byWindow(op.changes.map(fromExtentFields))) {
          const before = this.window(op.ino, index);
          const after = paint(before, changes);
          this.steps += after.length - (this.windows.get(op.ino)?.has(index) ? before.length : 0);
          this.windows.put(op.ino, index, after);
        }
        return;
      case 'xattr':
        this.steps += 1 + ((op.value?.length ?? 0) >> 7);
        return this.xattrs.put(op.ino, op.name, op.value);
      case 'note':
        // The log gets the net effect, at commit.
        return;
    }
  }

  inode(ino: number): Inode | undefined {
    return this.inodes.get(ino) ?? this.base.inode(ino);
  }

  lookup(dir: number, name: Bytes): Entry | undefined {
    const own = this.entries.get(dir)?.get(name);
    return own === undefined ? this.base.lookup(dir, name) : (own ?? undefined);
  }

  list(dir: number, after: Bytes, limit: number): Entry[] {
    const own = this.entries.get(dir);
    if (!own) return this.base.list(dir, after, limit);
    const listed = [...own.values()].filter((entry): entry is Entry => entry !== null && entry.name > after);
    const pageSize = Math.max(limit, 256);
    for (let from = after, inherited = 0; inherited < limit;) {
      const page = this.base.list(dir, from, pageSize);
      const kept = page.filter(({ name }) => !own.has(name));
      listed.push(...kept);
      inherited += kept.length;
      if (page.length < pageSize) break;
      from = lastOf(page).name;
    }
    return listed.sort(byName).slice(0, limit);
  }

  links(ino: number): Link[] {
    const inherited = this.base.links(ino).filter(({ dir, name }) => !this.entries.get(dir)?.has(name));
    const added = [...(this.#addedLinks.get(ino)?.values() ?? [])];
    return [...inherited, ...added.filter(({ dir, name }) => this.lookup(dir, name)?.ino === ino)];
  }

  window(ino: number, index: number): readonly Extent[] {
    return this.windows.get(ino)?.get(index) ?? this.base.window(ino, index);
  }

  nextWindow(ino: number, from: number): number | undefined {
    let next = this.base.nextWindow(ino, from);
    for (const index of this.windows.get(ino)?.keys() ?? [])
      if (index >= from && index < (next ?? Infinity)) next = index;
    return next;
  }

  xattr(ino: number, name: Bytes): Buffer | undefined {
    const own = this.xattrs.get(ino)?.get(name);
    return own === undefined ? this.base.xattr(ino, name) : (own ?? undefined);
  }

  xattrNames(ino: number): Bytes[] {
    const own = this.xattrs.get(ino);
    const names = new Set([...this.base.xattrNames(ino), ...(own?.keys() ?? [])]);
    return [...names].filter((name) => own?.get(name) !== null).sort();
  }
}
