// A library together with its scheduler.
import type { Library } from '../../../devices/library.js';
import type { Scheduler } from './scheduler.js';

/** All reads and writes go through the scheduler. */
export interface Device {
  readonly library: Library;
  readonly scheduler: Scheduler;
  /** The most that the store may keep in it, if the settings say. */
  readonly limitBytes?: number | undefined;
}

export async function closeDevices(devices: readonly Device[]): Promise<void> {
  for (const { scheduler } of devices) scheduler.close();
  await Promise.all(devices.map(({ library }) => library.close()));
}
