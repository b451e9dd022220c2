// What a request does not say of its process: its other groups and its capabilities, which /proc has.
import { readFileSync, readlinkSync } from 'node:fs';
import type { Caller } from '../tree.js';

const CAPABILITIES = { overridePermissions: 1, readAndSearch: 2, keepSetId: 4 } as const;
export type Capability = keyof typeof CAPABILITIES;

interface Credentials {
  readonly groups: readonly number[];
  /** The low bits of the effective set. */
  readonly capabilities: number;
}

/** A caller stands for one request, during which its process cannot change. */
const known = new WeakMap<Caller, Credentials | undefined>();

/** Anyone can make a user namespace and hold every capability in it, which gives no right to our files. */
function capabilitiesCount(pid: number): boolean {
  if (/^\s*0\s+0\s+4294967295\s*$/.test(readFileSync(`/proc/${pid}/uid_map`, 'latin1'))) return true;
  return readlinkSync(`/proc/${pid}/ns/user`) === readlinkSync('/proc/self/ns/user');
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Undefined for a process that cannot be seen, and for one that acts in another's name, as the NFS server does. */
function readCredentials({ pid, uid }: Caller): Credentials | undefined {
  const status = attempt(() => readFileSync(`/proc/${pid}/status`, 'latin1')) ?? '';
  const field = (name: string): string[] => new RegExp(`^${name}:(.*)$`, 'm').exec(status)?.[1]?.match(/\w+/g) ?? [];
  const [, , , fileSystemUid] = field('Uid');
  if (fileSystemUid !== String(uid)) return undefined;
  const held = parseInt(field('CapEff').join('').slice(-4), 16);
  return {
    groups: field('Groups').map(Number),
    capabilities: held && attempt(() => capabilitiesCount(pid)) ? held : 0,
  };
}

function credentialsOf(caller: Caller): Credentials | undefined {
  if (!known.has(caller)) known.set(caller, readCredentials(caller));
  return known.get(caller);
}

/** Undefined if it cannot be learnt. */
export function isInGroup(caller: Caller, gid: number): boolean | undefined {
  return caller.gid === gid || credentialsOf(caller)?.groups.includes(gid);
}

/** If it cannot be learnt, root is taken to have every capability and others none. */
export function isCapable(caller: Caller, capability: Capability): boolean {
  const credentials = credentialsOf(caller);
  return credentials ? (credentials.capabilities & (1 << CAPABILITIES[capability])) !== 0 : caller.uid === 0;
}
