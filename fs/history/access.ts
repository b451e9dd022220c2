// The past is open only to those whom both its permissions then and the latest ones admit.
import { readFileSync } from 'node:fs';
import { Errno } from '../../devices/errors.js';
import { ROOT_INO, type Inode } from '../inode.js';
import type { Tables } from '../tables/tables.js';
import type { Caller } from '../tree.js';

export const READ = 4;
export const SEARCH = 1;

/** Undefined if they cannot be learnt, as for a process in another PID namespace. */
function supplementaryGroups(pid: number): number[] | undefined {
  try {
    const line = /^Groups:(.*)$/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1];
    return line?.match(/\d+/g)?.map(Number) ?? [];
  } catch {
    return undefined;
  }
}

export function permits({ mode, uid, gid }: Inode, caller: Caller, wanted: number): boolean {
  if (caller.uid === 0) return true;
  const grants = (bits: number): boolean => (bits & wanted) === wanted;
  if (caller.uid === uid) return grants(mode >> 6);
  const [asMember, asOther] = [grants(mode >> 3), grants(mode)];
  if (caller.gid === gid || asMember === asOther) return asMember;
  const groups = supplementaryGroups(caller.pid);
  return groups !== undefined && (groups.includes(gid) ? asMember : asOther);
}

/** Whether the inode's latest version admits the caller, and so does some path to where it is or last was. */
export function latestPermits(tables: Tables, ino: number, caller: Caller, wanted: number): boolean {
  if (caller.uid === 0) return true;
  const latest = tables.inodes.latest(ino);
  if (!latest || !permits(latest, caller, wanted)) return false;
  const links = tables.entries.latestLinks(ino);
  return ino === ROOT_INO || links.length === 0 || links.some(({ dir }) => isReachable(tables, dir, caller));
}

function isReachable(tables: Tables, start: number, caller: Caller): boolean {
  const seen = new Set<number>();
  for (let dir: number | undefined = start; dir !== undefined && !seen.has(dir);) {
    const latest = tables.inodes.latest(dir);
    if (latest && !permits(latest, caller, SEARCH)) return false;
    seen.add(dir);
    dir = tables.entries.latestLinks(dir)[0]?.dir;
  }
  return true;
}

export function assertLatestPermits(tables: Tables, ino: number, caller: Caller, wanted: number): void {
  if (!latestPermits(tables, ino, caller, wanted)) throw new Errno('EACCES');
}
