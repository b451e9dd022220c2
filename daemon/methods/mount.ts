// The control methods for the mount itself.
import { z } from 'zod';
import { Failure } from '../../base/errors.js';
import { MOUNT_FLAGS } from '../fuse/driver.js';
import { statusOf } from '../status/status.js';
import { method } from './method.js';

export const mountMethods = {
  ping: method({}, ({ mounted }) => ({ pid: process.pid, stopping: mounted?.stopping ?? false })),

  status: method({}, (service) => statusOf(service)),

  /** One step comes before the kernel is told, and one after. */
  remount: method(
    { readOnly: z.boolean(), flags: z.array(z.enum(MOUNT_FLAGS)), step: z.enum(['prepare', 'finish']) },
    async ({ mounted }, { step, ...options }) => {
      if (!mounted) throw new Failure('The store is not mounted.');
      await mounted.remounts[step](options);
    },
  ),

  unmount: method({ force: z.boolean().default(false) }, async ({ mounted }, { force }) => {
    if (!mounted) throw new Failure('The store is not mounted.');
    await mounted.unmount(force);
    return { pid: process.pid };
  }),
};
