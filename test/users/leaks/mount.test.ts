// Compares what the daemon gives ordinary users with what the kernel gives them on the same mount.
// VARVE_USER_CASES sets how many cases there are, and VARVE_USER_SEED the first seed.
import { expect, test } from 'vitest';
import { clientOf } from '../../../daemon/control/client.js';
import '../../../daemon/control/pass.js';
import { Random } from '../../sim/random.js';
import { instant, mounted } from '../../support/mount.js';
import { CASES_BY_COMMAND, type Logged } from './cases.js';
import { Kernel } from './kernel.js';
import { someone, World } from './world.js';

const CASES = Number(process.env.VARVE_USER_CASES ?? 720);
const FIRST_SEED = Number(process.env.VARVE_USER_SEED ?? 1);
const [USERS, LOOKS, CHANGES] = [3, 100, 60];
/** First the tree stays as it is, so that the kernel's answers can be used again. */
const LOOKING = { state: 2, recall: 1, find: 4, log: 1, diff: 2, du: 1, browse: 2, restore: 2, undelete: 2 };
const CHANGING = { restore: 3, undelete: 2 };
const OUTCOMES = [
  ...['state finds', 'state refuses', 'state is shut out', 'planMove finds', 'log shows half a rename'],
  ...['find plain', 'find ordered', 'find nearest', 'find totals', 'diff created', 'diff changed', 'diff deleted'],
  ...['restore works', 'restore copy', 'restore write', 'undelete works', 'undelete refuses', 'undelete is shut out'],
  ...['listing shows a file', 'listing shows a deleted file', 'contents are given', 'contents are refused'],
  ...['an own file comes back', "another's file is copied"],
];

test(
  `in ${CASES} cases a user learns and does nothing that the kernel would refuse`,
  { timeout: CASES * 1000 },
  async () => {
    const v = await mounted({ mount: ['--allow-other'] });
    const client = clientOf(v.store, () => [v.mnt]);
    await v.client.call('indexCreate', { attribute: 'user.box', type: 'box' });
    await v.client.call('indexCreate', { attribute: 'user.vector', type: 'vector' });
    await v.client.call('indexCreate', { attribute: 'user.tag', type: 'number' });
    const outcomes = new Map<string, number>();
    const saw = (outcome: string) => void outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
    const readLog = async (path: string, since: string) => {
      const log: Logged[] = [];
      await v.client.call('log', { path, since }, { onEvent: (rows) => log.push(...rows) });
      return log;
    };

    for (let seed = FIRST_SEED, done = 0; done < CASES; seed++) {
      const [random, since, snapshot] = [new Random(seed), await instant(), `s${seed}`];
      const world = new World(v.mnt, `w${seed}`, random);
      await world.grow(seed % 2 === 0 ? 0.8 : 0);
      await v.client.call('snapshotCreate', { name: snapshot, at: world.instants[1] });
      await v.client.call('move', { action: 'migrate', paths: [''] });
      let [log, kernel] = [await readLog(world.top, since), new Kernel(v.mnt, someone(random))];
      for (let turn = 0; turn < USERS * LOOKS + CHANGES && done < CASES; turn++, done++) {
        const mayChange = turn >= USERS * LOOKS;
        const name = random.weighted<keyof typeof CASES_BY_COMMAND>(mayChange ? CHANGING : LOOKING);
        let isStale = false;
        const changed = () => void (isStale = true);
        await CASES_BY_COMMAND[name]({
          mnt: v.mnt,
          client,
          random,
          world,
          kernel,
          log,
          since,
          snapshot,
          mayChange,
          changed,
          saw,
        }).catch((error) => {
          error.message = `Seed ${seed}, turn ${turn}, ${name} as ${JSON.stringify(kernel.who)}: ${error.message}`;
          throw error;
        });
        if (isStale) log = await readLog(world.top, since);
        if (isStale || (turn % (mayChange ? 5 : LOOKS) === 0 && turn > 0)) kernel = new Kernel(v.mnt, someone(random));
      }
    }
    if (process.env.VARVE_USER_CASES) console.log(Object.fromEntries([...outcomes].sort()));
    expect([...outcomes.keys()]).toEqual(expect.arrayContaining(OUTCOMES));
    expect(v.log()).not.toMatch(/failed/);
    await v.check();
  },
);
