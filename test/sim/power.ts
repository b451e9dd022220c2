import { Errno } from '../../base/errors.js';

export type DeviceName = 'cache' | 'library' | 'catalog';

export interface Fault {
  readonly kind: 'stop' | 'EIO' | 'ENOSPC';
  /** How many steps succeed first. */
  steps: number;
}

export class Stopped extends Error {}

/** The life of one process. Each write, sync, change of a name and commit is a step at which a fault can strike. */
export class Power {
  off = false;
  fault: Fault | undefined;
  readonly failed = new Set<DeviceName>();

  assertOn(): void {
    if (this.off) throw new Stopped('the process has stopped');
  }

  /** `spoil` does the damage that the step leaves when it fails. */
  step(device: DeviceName, spoil = () => {}): void {
    this.assertOn();
    if (!this.fault || this.fault.steps-- > 0) return;
    const { kind } = this.fault;
    this.fault = undefined;
    if (kind === 'stop') {
      this.off = true;
      return this.assertOn();
    }
    this.failed.add(device);
    spoil();
    throw new Errno(kind, `injected ${kind}`);
  }
}
