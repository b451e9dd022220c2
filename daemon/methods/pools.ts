// The control methods that add, list and remove pools, take them off site, and apply varve.toml.
import { z } from 'zod';
import { Failure } from '../../base/errors.js';
import type { Call } from '../control/protocol.js';
import type { Progress } from '../jobs.js';
import { POOL_NAME } from '../pool-name.js';
import { addPool, planAddition } from '../pools/add.js';
import { deviceOf, poolNames } from '../pools/arrange.js';
import { listPools, roleOf } from '../pools/list.js';
import { bringBack, exportPool, requirePortable } from '../pools/off-site.js';
import { reload } from '../pools/reload.js';
import { planRemoval, removePool } from '../pools/remove.js';
import { method, type Service } from './method.js';

const pool = z.string().regex(POOL_NAME, 'A pool name has up to 32 letters, digits, "-" and "_".');
const wait = z.boolean().default(true);
const flag = z.boolean().default(false);

const additionFields = {
  name: pool,
  library: z.string().min(1).max(4096),
  mirror: flag,
  sizeBytes: z.int().min(1).optional(),
  settings: z.record(z.string().regex(/^\w+$/), z.union([z.string().max(4096), z.number()])).default({}),
  newLibrary: flag,
};

/** A command that is no job would wait unseen for one that may take hours. */
function requireNoLongChange({ jobs }: Service): void {
  const job = jobs.list().find(({ action }) => ['remove', 'export', 'adopt'].includes(action));
  if (job)
    throw new Failure(`Job ${job.id} (${job.action} ${job.subject}) is changing the pools. Wait for it, or cancel it.`);
}

export const poolMethods = {
  reload: method({ dryRun: flag }, (service, { dryRun }, { signal }) => {
    requireNoLongChange(service);
    return service.settings.turns.take(() => reload(service, dryRun, signal), signal);
  }),

  poolList: method({}, (service, _, { signal }) => listPools(service, signal)),

  planPoolAdd: method(additionFields, async (service, wanted, { signal }) => {
    planAddition(service, wanted);
    const { lackedBytes } = await service.fs.hsm.pools.measure({ pool: wanted.name, unseen: false }, signal);
    const { charges } = wanted.mirror ? await service.fs.hsm.pools.estimate({ fill: wanted.name }, signal) : {};
    return { bytes: wanted.mirror ? lackedBytes : 0, charges };
  }),

  poolAdd: method({ ...additionFields, wait }, async (service, { wait, ...wanted }, call: Call<Progress>) => {
    const { hsm, options } = service.fs;
    const { name } = wanted;
    requireNoLongChange(service);
    const existed = poolNames(service).includes(name);
    await service.settings.turns.take(() => addPool(service, wanted, call.signal), call.signal);
    const mirror = service.config.archive.mirrors.includes(name);
    const outcome = await service.jobs.run(
      { action: 'fill', subject: `pool ${name}`, wait: wait || !mirror },
      call,
      async (running) => {
        if (!mirror) return { bytes: 0, problems: [] };
        const lacked = async (): Promise<number> =>
          (await hsm.pools.measure({ pool: name, unseen: false })).lackedBytes;
        const before = await lacked();
        running.setTotal(before);
        const { problems } = await hsm.copies.mend(undefined, running);
        const after = await lacked();
        const unsaid = after > 0 && problems.size === 0 ? ['Some data could not be copied. See `varve status`.'] : [];
        return { bytes: Math.max(0, before - after), problems: [...problems, ...unsaid] };
      },
    );
    const beside = deviceOf(service, name)?.library.disk === options.directory.disk;
    return { ...outcome, role: roleOf(service, name), existed, beside };
  }),

  planPoolRemove: method({ pool }, async (service, { pool }, { signal }) => ({
    ...(await planRemoval(service, pool, signal)),
    charges: (await service.fs.hsm.pools.estimate({ empty: pool }, signal)).charges,
  })),

  poolRemove: method(
    { pool, allowMissing: flag, wait },
    async (service, { pool, allowMissing, wait }, call: Call<Progress>) => {
      if (!wait) await planRemoval(service, pool, call.signal);
      return service.jobs.run({ action: 'remove', subject: `pool ${pool}`, wait }, call, (running) =>
        service.settings.turns.take(() => removePool(service, pool, allowMissing, running), running.signal),
      );
    },
  ),

  planPoolExport: method({ pool }, async (service, { pool }, { signal }) => {
    const { hsm, writes } = service.fs;
    requirePortable(service, pool);
    writes.settle();
    const { lackedBytes } = await hsm.pools.measure({ pool, unseen: false }, signal);
    const used = hsm.libraries.all().filter((some) => some.pool === pool && some.usedBytes > 0);
    return { bytes: hsm.cache.unarchivedBytes + lackedBytes, tapes: used.map(({ label }) => label) };
  }),

  poolExport: method({ pool, asIs: flag, wait }, (service, { pool, asIs, wait }, call: Call<Progress>) => {
    requirePortable(service, pool);
    return service.jobs.run({ action: 'export', subject: `pool ${pool}`, wait }, call, (running) =>
      service.settings.turns.take(() => exportPool(service, pool, asIs, running), running.signal),
    );
  }),

  poolImport: method({ pool }, async (service, { pool }, { signal }) => {
    requirePortable(service, pool);
    requireNoLongChange(service);
    const cartridges = await service.settings.turns.take(() => bringBack(service, pool, undefined, signal), signal);
    await service.fs.hsm.pools.takeStock([pool], signal);
    const { lackedBytes } = await service.fs.hsm.pools.measure({ pool, unseen: false }, signal);
    return { pool, cartridges, lacking_bytes: service.config.archive.mirrors.includes(pool) ? lackedBytes : 0 };
  }),
};
