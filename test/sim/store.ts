// A store on the simulated machine, for tests that are written out step by step.
import { constants } from 'node:fs';
import { onTestFinished } from 'vitest';
import { check } from '../../fs/check/check.js';
import { prune } from '../../fs/pruning/prune.js';
import type { Found, Node, TreeNode } from '../../fs/node.js';
import { splitPath } from '../../base/text/names.js';
import { extentsOf } from '../../fs/view.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import { Machine, type Layout } from './machine.js';
import { bytesOf, CALLER, listingOf, nodeAt } from './observe.js';
import { Random } from './random.js';

export const KIB = 1024;

const LAYOUT: Layout = {
  segmentBytes: 64 * KIB,
  limitBytes: 4096 * KIB,
  tapes: 6,
  tapeBytes: 8192 * KIB,
  drives: 1,
  copies: 1,
  encrypted: false,
  timeScale: 0,
};

export class Store extends Machine {
  /** Removed when the test ends. */
  static async make(layout: Partial<Layout> = {}, seed = 1): Promise<Store> {
    const store = new Store(new Random(seed), { ...LAYOUT, ...layout });
    onTestFinished(() => store.dispose());
    await store.format();
    await store.boot();
    store.fs.start();
    return store;
  }

  get hsm() {
    return this.fs.hsm;
  }

  /** `meanwhile` runs while nothing has the store open. */
  async remount(meanwhile = () => {}): Promise<void> {
    await this.run(this.fs.close());
    meanwhile();
    this.kill();
    await this.boot();
    this.fs.start();
  }

  /** The path of the present instant. */
  now(): string {
    return `.at/${this.fs.timeline.name(this.fs.timeline.now())}`;
  }

  node(path: string): TreeNode {
    return nodeAt(this.vfs, this.vfs.root, path) as TreeNode;
  }

  /** Makes directories and the file as needed. Returns what it wrote: `data`, or that many random bytes. */
  async write(path: string, data: string | number): Promise<Buffer> {
    const { vfs } = this;
    const bytes = typeof data === 'string' ? Buffer.from(data) : this.random.bytes(data);
    const child = (dir: Node, name: string) => (vfs.lookup(dir, name, CALLER) as Found | undefined)?.node;
    const names = splitPath(path);
    const name = names.pop()!;
    const dir = names.reduce<Node>(
      (above, some) => child(above, some) ?? vfs.make(above, some, { mode: constants.S_IFDIR | 0o755 }, CALLER),
      vfs.root,
    );
    const [old, flags] = [child(dir, name), constants.O_WRONLY | constants.O_TRUNC];
    const handle = old ? vfs.open(old, flags, CALLER) : vfs.create(dir, name, 0o644, flags, CALLER);
    try {
      for (let at = 0; at < bytes.length; at += 16 * KIB) {
        const written = handle.write(at, bytes.subarray(at, at + 16 * KIB), { uid: 0, dropSetId: false });
        await this.run(Promise.resolve(written));
      }
    } finally {
      handle.close();
    }
    return bytes;
  }

  /** Writes `count` files named by their number. */
  async fill(dir: string, count: number, sizeBytes: number): Promise<Map<string, Buffer>> {
    const files = new Map<string, Buffer>();
    for (let at = 0; at < count; at++) files.set(`${dir}/${at}`, await this.write(`${dir}/${at}`, sizeBytes));
    return files;
  }

  read(path: string): Promise<Buffer> {
    return this.run(bytesOf(this.vfs, this.node(path)));
  }

  /** The files that give an error. It throws if any gives the wrong bytes. */
  async unreadable(files: ReadonlyMap<string, Buffer>): Promise<string[]> {
    const failed: string[] = [];
    for (const [path, bytes] of files) {
      const found = await this.read(path).catch((error: { code?: string }) => {
        if (error.code !== 'EIO') throw error;
        failed.push(path);
      });
      if (found && !found.equals(bytes)) throw new Error(`${path} has the wrong bytes.`);
    }
    return failed;
  }

  async list(path: string): Promise<string[]> {
    return (await listingOf(this.vfs, this.node(path))).map(({ name }) => name);
  }

  /** As `rm -r`. */
  async remove(path: string): Promise<void> {
    const isDirectory = (this.vfs.stat(this.node(path)).mode & constants.S_IFDIR) !== 0;
    for (const name of isDirectory ? await this.list(path) : []) await this.remove(`${path}/${name}`);
    const cut = path.lastIndexOf('/') + 1;
    this.vfs.remove(this.node(path.slice(0, cut)), path.slice(cut), isDirectory, CALLER);
  }

  slicesOf(path: string): number[] {
    const { tree, ino } = this.node(path);
    return [...extentsOf(tree.view, tree.view.inode(ino)!)].map(({ slice }) => slice);
  }

  stateOf(path: string): string {
    return String(this.vfs.getXattr(this.node(path), 'user.varve.state', CALLER));
  }

  async release(slices: readonly number[]): Promise<number> {
    return this.hsm.evictor.release(slices, await this.run(this.hsm.gate.proveThoroughly()));
  }

  /** Archives and releases everything. */
  async migrate(): Promise<void> {
    await this.run(this.hsm.archive.sync());
    await this.release(this.fs.tables.catalog.column('SELECT id FROM slices'));
    this.hsm.recaller.dropOverflow();
    await this.run(this.hsm.evictor.compact());
  }

  prune(): Promise<number> {
    return this.run(prune(this.fs, this.fs.timeline.now()));
  }

  repack(labels: readonly string[] = []) {
    return this.run(repack(this.hsm, planRepack(this.hsm, labels)));
  }

  async problems(): Promise<string[]> {
    return (await this.run(check(this.fs))).problems;
  }
}
