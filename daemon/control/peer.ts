// Who is at the other end of a socket, as the kernel recorded it when they connected.
import { existsSync, readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { constants } from 'node:os';
import { itemAt } from '../../base/assert.js';
import { lastErrno, sys } from '../../base/libc.js';
import type { User } from '../../fs/access/rights.js';

const [SOL_SOCKET, SO_PEERGROUPS] = [1, 59];
const SO_PEERCRED = process.arch.startsWith('ppc') ? 21 : 17;

/** Node has no documented way to a socket's descriptor. */
function descriptorOf(socket: Socket): number {
  return (socket as Socket & { _handle?: { fd: number } | null })._handle?.fd ?? -1;
}

/** An option that is a list of 32-bit words. The kernel says how many if there is too little room. */
function wordsOf(socket: Socket, option: number, room: number): Uint32Array | undefined {
  const words = new Uint32Array(room);
  const length = Uint32Array.of(words.byteLength);
  const failed = sys.getsockopt(descriptorOf(socket), SOL_SOCKET, option, words, length) !== 0;
  const count = itemAt(length, 0) / words.BYTES_PER_ELEMENT;
  if (!failed) return words.subarray(0, count);
  return lastErrno() === constants.errno.ERANGE && count > room ? wordsOf(socket, option, count) : undefined;
}

/** Ids are those of this process's user namespace, whichever one the peer is in. */
export function peerOf(socket: Socket): { uid: number; gid: number } | undefined {
  const [, uid, gid] = wordsOf(socket, SO_PEERCRED, 3) ?? [];
  return uid === undefined || gid === undefined ? undefined : { uid, gid };
}

/** In a user namespace, each group that has no number there shows as this one. */
function ambiguousGid(): number | undefined {
  const mapsAll = /^\s*\d+\s+\d+\s+4294967295\s*$/.test(readFileSync('/proc/self/gid_map', 'latin1'));
  return mapsAll ? undefined : Number(readFileSync('/proc/sys/kernel/overflowgid', 'latin1'));
}

/** Before Linux 4.13 the other groups cannot be learnt, and a permission that depends on them is withheld. */
export function userOf(socket: Socket, { uid, gid }: { uid: number; gid: number }): User {
  const listed = wordsOf(socket, SO_PEERGROUPS, 64);
  const groups = new Set(listed).add(gid);
  const ambiguous = existsSync('/proc/self/gid_map') ? ambiguousGid() : undefined;
  return { uid, gid, isIn: (some) => (groups.has(some) ? some !== ambiguous || undefined : listed && false) };
}
