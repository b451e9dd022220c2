// Checks a store that is not mounted.
import { pino } from 'pino';
import { check } from '../../fs/check/check.js';
import { findStore } from './layout.js';
import { openStore, readConfig } from './open.js';

/** Changes nothing: the log is rolled forward in a catalog transaction that is never committed. */
export async function checkStore(path: string): ReturnType<typeof check> {
  const store = findStore(path);
  const config = readConfig(store);
  const pools = Object.entries(config.pools).map(([name, pool]) => [name, { ...pool, time_scale: 0 }] as const);
  const opened = await openStore(
    store,
    { ...config, pools: Object.fromEntries(pools) },
    pino({ level: 'silent' }),
    true,
    { inspect: true },
  );
  try {
    const { damage } = opened.fs.hsm.rollForward();
    const report = await check(opened.fs);
    return { ...report, problems: [...(damage ? [`The log is damaged: ${damage}.`] : []), ...report.problems] };
  } finally {
    await opened.close();
  }
}
