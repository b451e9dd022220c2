// What the two FUSE drivers share: their options, their interface, and how errors become errnos.
import type { Logger } from 'pino';
import { Errno } from '../../base/errors.js';
import type { Behaviour, Vfs } from '../../fs/vfs.js';

/** Programs choose their buffer size by this. */
export const PREFERRED_IO_BYTES = 128 * 1024;

export const DRIVERS = ['kernel', 'fuse-native'] as const;
export type DriverName = (typeof DRIVERS)[number];

/** Options of mount(8) that are passed on to the kernel. A mount is nosuid and nodev unless it says otherwise. */
export const MOUNT_FLAGS = ['suid', 'dev', 'noexec', 'sync', 'dirsync', 'noatime', 'relatime', 'strictatime'] as const;
export type MountFlag = (typeof MOUNT_FLAGS)[number];

export function isAccessTimeFlag(flag: string): flag is Behaviour['accessTimes'] {
  return flag === 'noatime' || flag === 'relatime' || flag === 'strictatime';
}

export function behaviourOf({ flags, readOnly }: Pick<MountOptions, 'flags' | 'readOnly'>): Behaviour {
  return {
    grantsPrivilege: flags.includes('suid'),
    opensDevices: flags.includes('dev'),
    synchronous: flags.includes('sync') || flags.includes('dirsync'),
    accessTimes: readOnly ? 'noatime' : (flags.findLast(isAccessTimeFlag) ?? 'relatime'),
  };
}

/** Not every release of libfuse and its helper knows the other two, and the kernel leaves access times to us. */
export function flagsForLibfuse(flags: readonly MountFlag[]): MountFlag[] {
  return flags.filter((flag) => flag !== 'relatime' && flag !== 'strictatime');
}

export interface MountOptions {
  readonly mountpoint: string;
  readonly source: string;
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly flags: readonly MountFlag[];
}

export interface Driver {
  /** Resolves when the mount is gone, whoever removed it. */
  readonly ended: Promise<void>;
  /** Stops serving, and closes the files that are still open. */
  close(): void;
}

/** Resolves once the mount answers. */
export type Mounter = (vfs: Vfs, options: MountOptions) => Promise<Driver>;

const EIO = new Errno('EIO').errno;

/** What a program is told of an error. One that nobody foresaw is logged. */
export function errnoOf(error: unknown, log: Logger): number {
  if (error instanceof Errno) return error.errno;
  log.error({ err: error }, 'a request failed');
  return EIO;
}
