// What mount(8) can ask of a store that is mounted already: other options, or a second place.
import { realpathSync } from 'node:fs';
import { clientOf } from '../daemon/control/client.js';
import type { MountFlag } from '../daemon/fuse/driver.js';
import { MS, mountBits } from '../daemon/fuse/mount-bits.js';
import { FILE_SYSTEM_TYPE, mountAt, mountTable, storeOf, type MountEntry } from '../daemon/fuse/mount-table.js';
import { requireFree, resolveMountpoint, unmount } from '../daemon/fuse/mountpoint.js';
import { codeOf, Failure, UsageError } from '../base/errors.js';
import { lastError, sys } from '../base/libc.js';
import { toText } from '../base/text/names.js';

interface Wanted {
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly flags: readonly MountFlag[];
}

const CAUSES: Readonly<Partial<Record<string, string>>> = {
  EBUSY: 'a program has a file open for writing there',
  EPERM: 'only root can do that',
};

function mount(source: string, mountpoint: string, bits: number): void {
  if (sys.mount(source, Buffer.from(`${mountpoint}\0`), '', bits, '') === 0) return;
  const error = lastError('mount');
  throw new Failure(`Cannot change what is mounted at ${mountpoint}: ${CAUSES[codeOf(error) ?? ''] ?? error.message}.`);
}

function assertSameUsers({ options }: MountEntry, { allowOther }: Wanted): void {
  if (!allowOther || options.includes('allow_other')) return;
  throw new UsageError('The store is mounted without allow_other. To add that, unmount it and mount it again.');
}

/**
 * The daemon never touches its own mount, so this process tells the kernel. `suid` and `dev` stay unless `given` holds
 * their opposites.
 */
export async function remount(place: string, wanted: Wanted, given: readonly string[]): Promise<void> {
  const mountpoint = resolveMountpoint(place);
  const entry = mountAt(mountpoint);
  if (entry?.type !== FILE_SYSTEM_TYPE) throw new UsageError(`No Varve store is mounted at ${mountpoint}.`);
  assertSameUsers(entry, wanted);
  const client = clientOf(storeOf(entry));
  const kept = (['suid', 'dev'] as const).filter((flag) => ![...entry.options, ...given].includes(`no${flag}`));
  const options = { readOnly: wanted.readOnly, flags: [...wanted.flags, ...kept] };
  await client.call('remount', { ...options, step: 'prepare' });
  mount('', mountpoint, MS.remount | mountBits(options));
  await client.call('remount', { ...options, step: 'finish' });
}

function canonical(store: string): string | undefined {
  try {
    return realpathSync(store);
  } catch {
    return undefined;
  }
}

/** Shows a running store at a second place, as a disk can be. Returns its daemon's process id if there is one. */
export async function mountAgain(store: string, place: string, wanted: Wanted): Promise<number | undefined> {
  const [path, mountpoint] = [canonical(store), resolveMountpoint(place)];
  const first = mountTable().find(
    (entry) => entry.type === FILE_SYSTEM_TYPE && entry.root === '/' && storeOf(entry) === path,
  );
  if (!first || mountAt(toText(first.mountpoint))?.device !== first.device) return undefined;
  const running = await clientOf(storeOf(first))
    .call('ping', {})
    .catch(() => undefined);
  if (!running || running.stopping) return undefined;
  requireFree(mountpoint);
  assertSameUsers(first, wanted);
  const wider = (['suid', 'dev'] as const).find(
    (flag) => wanted.flags.includes(flag) && first.options.includes(`no${flag}`),
  );
  const lacking = wider ?? (!wanted.readOnly && first.options.includes('ro') ? 'rw' : undefined);
  if (lacking)
    throw new UsageError(
      `The store is mounted at ${toText(first.mountpoint)} without ${lacking}, so it cannot have that here.`,
    );
  mount(toText(first.mountpoint), mountpoint, MS.bind);
  try {
    mount('', mountpoint, MS.remount | MS.bind | mountBits(wanted));
  } catch (error) {
    await unmount(mountpoint, true);
    throw error;
  }
  return running.pid;
}
