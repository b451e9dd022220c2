// Mount options as mount(2) takes them.
import { behaviourOf, type MountOptions } from './driver.js';

// prettier-ignore
export const MS = {
  readOnly: 1, nosuid: 2, nodev: 4, noexec: 8, sync: 16, remount: 32, dirsync: 128, noatime: 1024, bind: 4096,
  relatime: 1 << 21, strictatime: 1 << 24,
} as const;

export function mountBits({ flags, readOnly }: Pick<MountOptions, 'flags' | 'readOnly'>): number {
  return (
    (readOnly ? MS.readOnly : 0) |
    (flags.includes('suid') ? 0 : MS.nosuid) |
    (flags.includes('dev') ? 0 : MS.nodev) |
    (flags.includes('noexec') ? MS.noexec : 0) |
    (flags.includes('sync') ? MS.sync : 0) |
    (flags.includes('dirsync') ? MS.dirsync : 0) |
    MS[behaviourOf({ flags, readOnly: false }).accessTimes]
  );
}
