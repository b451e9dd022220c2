// The inode-based interface, for a library that has only paths and does not say who is calling.
import { Errno } from '../../../base/errors.js';
import { ownGid, ownUid } from '../../../base/own-ids.js';
import type { Node } from '../../../fs/node.js';
import { fromText, splitPath, toText, type Bytes } from '../../../base/text/names.js';
import type { Caller } from '../../../fs/tree.js';
import type { Vfs } from '../../../fs/vfs.js';

export const OWNER: Caller = { uid: ownUid(), gid: ownGid(), pid: process.pid };

/** The library decodes bytes that are not UTF-8 as U+FFFD, which would make different names one. */
export function bytesOf(text: string): Bytes {
  if (text.includes('\ufffd')) throw new Errno('EILSEQ');
  return fromText(text);
}

export function textOf(bytes: Bytes): string {
  return toText(bytes).replace(/\p{Cs}/gu, '\ufffd');
}

export async function nodeAt(vfs: Vfs, path: string): Promise<Node> {
  let node: Node = vfs.root;
  for (const name of splitPath(bytesOf(path))) {
    const found = await vfs.lookup(node, name, OWNER);
    if (!found) throw new Errno('ENOENT');
    node = found.node;
  }
  return node;
}

/** The directory that holds a path, and its name there. */
export async function placeOf(vfs: Vfs, path: string): Promise<[dir: Node, name: Bytes]> {
  const slash = path.lastIndexOf('/');
  return [await nodeAt(vfs, path.slice(0, slash)), bytesOf(path.slice(slash + 1))];
}
