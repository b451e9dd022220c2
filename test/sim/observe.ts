// Trees in a form that can be compared, from the model and through the interface that the drivers use.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { ROOT_INO } from '../../fs/inode.js';
import type { Found, Listed, Node } from '../../fs/node.js';
import { joinPath, splitPath } from '../../base/text/names.js';
import type { Vfs } from '../../fs/vfs.js';
import { walk, type View } from '../../fs/view.js';
import { checksum } from '../../hsm/checksum.js';
import { isDir, isFile, type Model, type ModelNode } from './model.js';

export const CALLER = { uid: 0, gid: 0, pid: 1 };

export type Seen = Map<string, Omit<ModelNode, 'entries'> & { readonly nlink: number }>;

const sums = new WeakMap<Buffer, number>();

export function summaryOf({ mode, uid, bytes, xattrs }: Omit<ModelNode, 'entries'>): string {
  if (!sums.has(bytes)) sums.set(bytes, checksum(bytes));
  const attributes = Object.entries(xattrs).sort().join(';');
  return `mode ${mode.toString(8)} uid ${uid} size ${bytes.length} crc ${sums.get(bytes)} ${attributes}`;
}

export function linesOf(seen: Seen): string[] {
  return [...seen].map(([path, node]) => `/${path} links ${node.nlink} ${summaryOf(node)}`).sort();
}

export function expected(model: Model): Seen {
  const paths = model.paths();
  const ids = [...paths.values()];
  const linksOf = (id: number): number =>
    isDir(model.get(id))
      ? 2 + Object.values(model.get(id).entries).filter((child) => isDir(model.get(child))).length
      : ids.filter((other) => other === id).length;
  return new Map([...paths].map(([path, id]) => [path, { ...model.get(id), nlink: linksOf(id) }]));
}

export function nodeAt(vfs: Vfs, root: Node, path: string): Node {
  return splitPath(path).reduce((dir, name) => {
    const found = vfs.lookup(dir, name, CALLER) as Found | undefined;
    assert(found, `${path} is missing`);
    return found.node;
  }, root);
}

export async function listingOf(vfs: Vfs, dir: Node): Promise<Listed[]> {
  const stream = await vfs.openDirectory(dir, CALLER);
  const listed: Listed[] = [];
  for (let entry = stream.at(0); entry; entry = stream.at(listed.length)) listed.push(entry);
  return listed;
}

export async function bytesOf(vfs: Vfs, node: Node): Promise<Buffer> {
  const handle = vfs.open(node, constants.O_RDONLY, CALLER);
  try {
    const bytes = Buffer.alloc(vfs.stat(node).size, 0xaa);
    assert.equal(await handle.read(0, bytes), bytes.length);
    return bytes;
  } finally {
    handle.close();
  }
}

export async function observe(vfs: Vfs, root: Node): Promise<Seen> {
  const seen: Seen = new Map();
  const pending: [string, Node][] = [['', root]];
  for (const [path, node] of pending) {
    const { mode, uid, nlink } = vfs.stat(node);
    const xattrs = vfs.listXattrs(node, CALLER).map((name) => [name, String(vfs.getXattr(node, name, CALLER))]);
    const bytes = isFile({ mode }) ? await bytesOf(vfs, node) : Buffer.from(vfs.readlink(node));
    seen.set(path, { mode, uid, nlink, bytes, xattrs: Object.fromEntries(xattrs) });
    for (const { name } of isDir({ mode }) ? await listingOf(vfs, node) : []) {
      pending.push([joinPath(path, name), nodeAt(vfs, node, name)]);
    }
  }
  return seen;
}

/** What the model does not predict, but must never change once it has been seen. */
export function timesOf(view: View): string {
  const visits = [...walk(view, view.inode(ROOT_INO)!, '')];
  return JSON.stringify(visits.map(({ inode }) => [inode.ino, inode.atime, inode.mtime, inode.ctime]));
}

export function assertSame(seen: Seen, model: Model, what: string): void {
  const [found, wanted] = [linesOf(seen), linesOf(expected(model))];
  const faults = [
    ...found.filter((line) => !wanted.includes(line)).map((line) => `  found  ${line}`),
    ...wanted.filter((line) => !found.includes(line)).map((line) => `  wanted ${line}`),
  ];
  assert(faults.length === 0, `${what} differs from the model:\n${faults.join('\n')}`);
}
