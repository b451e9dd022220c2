// The order of recalls, by the robot's own count of time.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { mounted, until, type Store } from '../support/mount.js';
import { writeRandom } from '../support/trees.js';

const SEGMENT = ['--segment-size', '64KiB'];
const FILE_BYTES = 60_000;

const some = (paths: string[], count: number, seed: number) =>
  fc.sample(fc.shuffledSubarray(paths, { minLength: count, maxLength: count }), { seed, numRuns: 1 })[0].join('\n');
const queue = (v: Store) => v.client.call('queue', {});

test('five clients of five cartridges take within 10% of one sweep of each', async ({ annotate }) => {
  const v = await mounted({ init: ['--preset', 'stacker', '--tape-size', '7MiB', ...SEGMENT] });
  const paths = writeRandom(v.mnt, 500, FILE_BYTES);
  await v.ok('migrate', v.mnt);
  await v.remount();
  const lists = [1, 2, 3, 4, 5].map((seed) => some(paths, 30, seed));
  const plan = async (input: string) => JSON.parse(await v.sh('varve recall --from - --dry-run --json', { input }));
  for (const list of lists) expect((await plan(list)).tapes).toHaveLength(5);
  const idealSeconds = (await plan(lists.join('\n'))).estimated_seconds;

  await v.ok('library', 'pause', v.mnt);
  const clients = lists.map((input) => v.sh('varve recall --from -', { input }));
  await until(async () => (await queue(v)).jobs.length === lists.length);
  await v.ok('library', 'resume', v.mnt);
  await Promise.all(clients);
  const { loads, simulated_seconds } = (await v.status()).library;
  await annotate(`ideal ${idealSeconds} s, taken ${simulated_seconds} s, ${loads} loads`);
  expect(simulated_seconds / idealSeconds).toBeLessThan(1.1);
});

test('a lone read is served within the longest wait while another cartridge is kept busy', async ({ annotate }) => {
  const limitSeconds = 120;
  const v = await mounted({ init: ['--preset', 'stacker', '--time-scale', '0.01', ...SEGMENT] });
  await v.sh(`sed -i 's/^#* *longest_wait *=.*/longest_wait = "${limitSeconds}s"/' $STORE/varve.toml`);
  const busy = writeRandom(v.path('busy'), 1200, FILE_BYTES, (index) => `f${String(index).padStart(4, '0')}`);
  await v.sh('varve migrate busy');
  const [{ tapes }] = await v.json('state', busy[0]);
  await v.sh(`varve library export . ${tapes[0]}; echo cold > lone; varve migrate lone`);
  await v.ok('library', 'import', v.mnt, tapes[0]);
  await v.remount();

  await v.ok('library', 'pause', v.mnt);
  const recall = v.sh('varve recall --from -', { input: busy.filter((_, index) => index % 4 === 0).join('\n') });
  await until(async () => (await queue(v)).requests.length > 0);
  const reader = v.script('cat lone');
  const lone = async () => (await queue(v)).requests.find(({ tape }) => tape !== tapes[0]);
  await until(lone);
  await v.ok('library', 'resume', v.mnt);
  let waitedSeconds = 0;
  await until(async () => {
    const request = await lone();
    waitedSeconds = request?.waited_seconds ?? waitedSeconds;
    return !request;
  });
  expect(await reader.done).toMatchObject({ code: 0, stdout: 'cold\n' });
  await recall;
  const { loads, simulated_seconds } = (await v.status()).library;
  await annotate(`waited ${waitedSeconds} s of ${simulated_seconds} s`);
  expect(waitedSeconds).toBeLessThanOrEqual(limitSeconds);
  expect(simulated_seconds).toBeGreaterThan(3 * limitSeconds);
  expect(loads, 'the busy cartridge, the other one, and the busy one again').toBe(3);
});
