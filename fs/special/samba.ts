// What Samba is shown differently, for Windows and Macs. Every other program sees the mount as it always is.
import { readFileSync } from 'node:fs';
import type { Bytes } from '../../base/text/names.js';
import type { Caller } from '../tree.js';

export const DOS_ATTRIBUTE = 'user.DOSATTRIB';

const OFFLINE = 0x1000;
/** Of `xattr_DOSATTRIB` in Samba's librpc/idl/xattr.idl. After version 1, a word of flags comes first. */
const LAST_KNOWN_VERSION = 5;

/** It decides only how things are spelled and marked, never who may see them, so a program may claim the name. */
export function isSamba({ pid }: Caller): boolean {
  try {
    return /^smbd\b/.test(readFileSync(`/proc/${pid}/comm`, 'latin1'));
  } catch {
    return false;
  }
}

/** Windows allows no colon in a name, and Samba would list such a name as something like `2PW3VK~9`. */
export function withoutColons(name: Bytes): Bytes {
  return name.replaceAll(':', '.');
}

function roundUp(offset: number, size: number): number {
  return Math.ceil(offset / size) * size;
}

/**
 * Samba's record of a file's DOS attributes, with "offline" among them. All else that it stored stays, such as
 * "hidden" and the time of creation. A record of an unknown form is left as it is.
 */
export function markedOffline(stored: Buffer | undefined): Buffer {
  // The oldest form, which every Samba reads, is the attributes alone as hexadecimal text.
  const [, hex] = /^0x([\da-f]{1,8})\0?$/i.exec(stored?.toString('latin1') ?? '0x0') ?? [];
  if (!stored || hex !== undefined)
    return Buffer.from(`0x${((parseInt(hex ?? '0', 16) | OFFLINE) >>> 0).toString(16)}\0`);
  // After a text come the version, the version again, and that version's fields, each aligned to its size.
  const versionAt = roundUp(stored.indexOf(0) + 1, 2);
  const version = versionAt + 2 <= stored.length ? stored.readUInt16LE(versionAt) : 0;
  const at = roundUp(versionAt + 4, 4) + (version === 1 ? 0 : 4);
  if (version < 1 || version > LAST_KNOWN_VERSION || at + 4 > stored.length) return stored;
  const marked = Buffer.from(stored);
  marked.writeUInt32LE((stored.readUInt32LE(at) | OFFLINE) >>> 0, at);
  return marked;
}
