// The control method that takes in another store's tree from its archive.
import { z } from 'zod';
import { display } from '../../base/text/names.js';
import { adopt, orderFor } from '../adopt/adopt.js';
import type { Call } from '../control/protocol.js';
import type { Progress } from '../jobs.js';
import { POOL_NAME } from '../pool-name.js';
import { bytesShape, method } from './method.js';

const text = z.string().min(1).max(4096);
const flag = z.boolean().default(false);

export const adoptMethods = {
  adopt: method(
    {
      library: text,
      to: bytesShape,
      at: text.optional(),
      keyFile: text.optional(),
      storeId: text.optional(),
      endpoint: text.optional(),
      region: text.optional(),
      pool: z.string().regex(POOL_NAME, 'A pool name has up to 32 letters, digits, "-" and "_".').optional(),
      allowMissing: flag,
      copy: flag,
      dryRun: flag,
      wait: z.boolean().default(true),
    },
    (service, { wait, ...wanted }, call: Call<Progress>) => {
      orderFor(service, wanted);
      const job = { action: 'adopt', subject: display(wanted.to), wait: wait || wanted.dryRun };
      return service.jobs.run(job, call, (running) =>
        service.settings.turns.take(() => adopt(service, wanted, running), running.signal),
      );
    },
  ),
};
