// POSIX access control lists, in the form in which Linux passes them as extended attributes. Pure.
import { Errno } from '../../base/errors.js';
import { LIMITS } from '../limits.js';
import type { Bytes } from '../../base/text/names.js';

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

const TAG = { owner: 0x01, user: 0x02, owningGroup: 0x04, group: 0x08, mask: 0x10, other: 0x20 } as const;
const LETTERS: Readonly<Record<number, string>> = { 0x01: 'U', 0x02: 'u', 0x04: 'G', 0x08: 'g', 0x10: 'm', 0x20: 'o' };
/** The order of the entries. A list that names a user or a group needs a mask. */
const WELL_FORMED = /^(UGo|Uu*Gg*mo)$/;
const [VERSION, HEADER_BYTES, ENTRY_BYTES] = [2, 4, 8];

interface AclEntry {
  readonly tag: number;
  readonly permissions: number;
  readonly id: number;
}

export type Acl = readonly AclEntry[];

export function isAclName(name: Bytes): boolean {
  return name === ACCESS_ACL || name === DEFAULT_ACL;
}

export function decodeAcl(bytes: Buffer): Acl {
  if (bytes.length > LIMITS.aclBytes) throw new Errno('E2BIG');
  if (bytes.length % ENTRY_BYTES !== HEADER_BYTES || bytes.readUInt32LE(0) !== VERSION) throw new Errno('EINVAL');
  const acl: AclEntry[] = [];
  for (let at = HEADER_BYTES; at < bytes.length; at += ENTRY_BYTES) {
    acl.push({ tag: bytes.readUInt16LE(at), permissions: bytes.readUInt16LE(at + 2), id: bytes.readUInt32LE(at + 4) });
  }
  const spelling = acl.map(({ tag, permissions }) => (permissions <= 7 && LETTERS[tag]) || '?').join('');
  if (!WELL_FORMED.test(spelling)) throw new Errno('EINVAL');
  return acl;
}

export function encodeAcl(acl: Acl): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES + acl.length * ENTRY_BYTES);
  let at = bytes.writeUInt32LE(VERSION);
  for (const { tag, permissions, id } of acl) {
    at = bytes.writeUInt16LE(tag, at);
    at = bytes.writeUInt16LE(permissions, at);
    at = bytes.writeUInt32LE(id, at);
  }
  return bytes;
}

/** Whether it says more than a mode can. */
export function isExtended(acl: Acl): boolean {
  return acl.some(({ tag }) => tag === TAG.mask);
}

/** For the three entries that a mode mirrors, where in the mode their bits are. */
function shiftsOf(acl: Acl): Readonly<Partial<Record<number, number>>> {
  return { [TAG.owner]: 6, [isExtended(acl) ? TAG.mask : TAG.owningGroup]: 3, [TAG.other]: 0 };
}

/** The nine permission bits that go with a list. */
export function permissionsOf(acl: Acl): number {
  const shifts = shiftsOf(acl);
  return acl.reduce((bits, { tag, permissions }) => {
    const shift = shifts[tag];
    return shift === undefined ? bits : bits | (permissions << shift);
  }, 0);
}

/** The list as `chmod` leaves it. */
export function withPermissions(acl: Acl, mode: number): Acl {
  const shifts = shiftsOf(acl);
  return acl.map((entry) => {
    const shift = shifts[entry.tag];
    return shift === undefined ? entry : { ...entry, permissions: (mode >> shift) & 7 };
  });
}

/** The list that a mode stands for. */
export function aclOfMode(mode: number): Acl {
  const entries = [TAG.owner, TAG.owningGroup, TAG.other].map((tag) => ({ tag, permissions: 0, id: 0xffff_ffff }));
  return withPermissions(entries, mode);
}

export interface Applicant {
  readonly uid: number;
  /** Undefined if it cannot be learnt. */
  isIn(gid: number): boolean | undefined;
}

/** Decides as the kernel does. Where membership of a group is unknown, it grants only what it would either way. */
export function aclGrants(acl: Acl, owner: { uid: number; gid: number }, who: Applicant, wanted: number): boolean {
  const entryFor = (wantedTag: number): AclEntry | undefined => acl.find(({ tag }) => tag === wantedTag);
  const covers = (entry: AclEntry | undefined, mask = 7): boolean =>
    ((entry?.permissions ?? 0) & mask & wanted) === wanted;
  if (who.uid === owner.uid) return covers(entryFor(TAG.owner));
  const mask = entryFor(TAG.mask)?.permissions;
  // Under an empty mask the kernel looks at the mode alone.
  const named = mask === 0 ? [] : acl;
  const user = named.find(({ tag, id }) => tag === TAG.user && id === who.uid);
  if (user) return covers(user, mask);

  const groups = [
    { gid: owner.gid, grants: covers(entryFor(TAG.owningGroup), mask) },
    ...named.filter(({ tag }) => tag === TAG.group).map((entry) => ({ gid: entry.id, grants: covers(entry, mask) })),
  ];
  const asOther = covers(entryFor(TAG.other));
  if (asOther && groups.every(({ gid, grants }) => grants || who.isIn(gid) === false)) return true;
  return groups.some(({ gid, grants }) => grants && who.isIn(gid) === true);
}
