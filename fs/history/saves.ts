// How editors save. Most write a new file and give it the old one's name, so a save looks like a deletion.
import type { Bytes } from '../../base/text/names.js';
import { S_IFREG } from '../inode.js';
import { CHANGE_KINDS } from '../ops.js';
import type { Link, Tenure } from '../tables/entries.js';
import type { Tables } from '../tables/tables.js';

/** The steps of one save lie this close together at most. */
export const SAVE_US = 60e6;

/** Swap files, locks, probes and backups, by who makes them. */
const SCRATCH_NAMES = [
  /^\..*\.sw[a-px]x?$|^4913$|~$/s, // Vim, and the backups of many others
  /^\.#|^#.*#$/s, // Emacs
  /^\.~lock\..*#$|^lu\w+\.tmp$/s, // LibreOffice
  /^~\$|^~.*\.tmp$|^[\dA-F]{6,8}\.tmp$|~RF\w+\.TMP$/s, // Microsoft Office, and ReplaceFile of Windows
  /___jb_(old|tmp|bak)___$/, // JetBrains
  /^\.goutputstream-|\.kate-swp$|\.crswap$/, // GNOME, KDE and Chrome
  /\.sb-[\da-f]{8}-\w{6}$|^\.smbdelete|^\.DS_Store$/, // macOS
];

export function isScratchName(name: Bytes): boolean {
  return SCRATCH_NAMES.some((pattern) => pattern.test(name));
}

/** Whether a file was deleted from a name, and not renamed. */
export function wasDeleted({ catalog }: Tables, dir: number, { name, ino, diedUs }: Tenure): boolean {
  const sql = 'SELECT 1 FROM changes WHERE time = ? AND ino = ? AND kind = ? AND dir = ? AND name = ?';
  return catalog.value(sql, diedUs, ino, CHANGE_KINDS.indexOf('deleted'), dir, name) !== undefined;
}

/** The name from which a rename at that instant took a file. */
function renamedFrom({ catalog }: Tables, ino: number, timeUs: number): Link | undefined {
  const sql = 'SELECT from_dir AS dir, from_name AS name FROM changes WHERE time = ? AND ino = ? AND kind = ?';
  return catalog.rows<Link>(sql, timeUs, ino, CHANGE_KINDS.indexOf('renamed'))[0];
}

/** If a file that loses its name at `diedUs` had only just been moved aside for another, this is the other. */
export function replacementOf(tables: Tables, { ino, type, bornUs, diedUs }: Tenure): number | undefined {
  const from = type === S_IFREG && diedUs - bornUs <= SAVE_US ? renamedFrom(tables, ino, bornUs) : undefined;
  const holder = from && tables.entries.lookup(from.dir, from.name, diedUs - 1);
  return holder?.type === S_IFREG && holder.ino !== ino ? holder.ino : undefined;
}
