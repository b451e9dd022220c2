// A library together with its scheduler.
import type { Library } from '../../../devices/library.js';
import type { Scheduler } from './scheduler.js';

/** All reads and writes go through the scheduler. */
export interface Device {
  readonly library: Library;
  readonly scheduler: Scheduler;
}

export async function closeDevices(devices: readonly Device[]): Promise<void> {
  for (const { scheduler } of devices) scheduler.close();
  await Promise.all(devices.map(({ library }) => library.close()));
}
