import { z } from 'zod';
import { Failure } from '../../devices/errors.js';
import { statusOf } from '../status.js';
import { method } from './method.js';

export const mountMethods = {
  ping: method({}, ({ mounted }) => ({ pid: process.pid, stopping: mounted?.stopping ?? false })),

  status: method({}, (service) => statusOf(service)),

  unmount: method({ force: z.boolean().default(false) }, async ({ mounted }, { force }) => {
    if (!mounted) throw new Failure('The store is not mounted.');
    await mounted.unmount(force);
    return { pid: process.pid };
  }),
};
