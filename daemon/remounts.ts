// The daemon's side of `mount -o remount`. At no moment does it allow more than the kernel's flags stand for.
import { UsageError } from '../base/errors.js';
import type { Vfs } from '../fs/vfs.js';
import { behaviourOf, type MountOptions } from './fuse/driver.js';

type Wanted = Pick<MountOptions, 'flags' | 'readOnly'>;

export class Remounts {
  constructor(private readonly vfs: Vfs) {}

  /** Refuses what only a new mount can do. The kernel may yet refuse the rest. */
  prepare(wanted: Wanted): void {
    const { vfs } = this;
    const { options } = vfs.fs;
    const { opensDevices, grantsPrivilege } = behaviourOf(wanted);
    if (!wanted.readOnly && options.replica) throw new UsageError('A follower is always read-only.');
    if (!wanted.readOnly && options.readOnly) {
      throw new UsageError('The store was opened read-only. To write to it, unmount it and mount it again.');
    }
    // The kernel keeps the device numbers that it has been given, those of the past among them.
    if (opensDevices && !vfs.behaviour.opensDevices) {
      throw new UsageError('The store is mounted without dev. To add that, unmount it and mount it again.');
    }
    if (grantsPrivilege) vfs.behaviour = { ...vfs.behaviour, grantsPrivilege };
  }

  /** Resolves when all that was written before is durable. */
  async finish(wanted: Wanted): Promise<void> {
    const { vfs } = this;
    const { gate, journal } = vfs.fs.hsm;
    // The store may be mounted at other places too, which keep their own `suid` and `dev`.
    const { opensDevices, grantsPrivilege } = vfs.behaviour;
    vfs.behaviour = { ...behaviourOf(wanted), opensDevices, grantsPrivilege };
    if (wanted.readOnly) gate.keepReadOnly();
    else gate.endReadOnly();
    await journal.sync();
  }
}
