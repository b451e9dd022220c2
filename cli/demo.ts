// `npm run demo`: a tour on a temporary mount that checks what it shows.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { mountAt } from '../daemon/fuse/mount-table.js';
import { Failure } from '../base/errors.js';
import { unmount } from './commands/mount.js';
import { reportError, say } from './output.js';

/** A shell command, which must succeed, and what it must print. */
type Step = readonly [command: string, expected?: RegExp];

const STEP_LIMIT_MS = 60_000;
const MAIN = fileURLToPath(new URL('main.js', import.meta.url));
const INTACT: Step = ['sha256sum --check sums', /^(.*: OK\n){2}$/];

const TOUR: Readonly<Record<string, readonly Step[]>> = {
  'Make a store with a simulated tape robot, and mount it': [
    ['varve init store --library tapes 2>&1'],
    ['mkdir mnt && varve mount store mnt --background'],
  ],
  'Write as in any directory': [
    ['head -c 40M /dev/urandom > mnt/film.mov'],
    ["echo 'Three years of work' > mnt/thesis.txt"],
    ['sha256sum mnt/* > sums && date -u +%FT%T.%6NZ | tee then'],
  ],
  'Delete something by mistake': [['rm mnt/thesis.txt && ls mnt', /^film.mov\n$/]],
  'Look back, and restore it': [
    ['cat mnt/.at/$(cat then)/thesis.txt', /^Three years of work\n$/],
    ['varve restore mnt/thesis.txt --at $(cat then)'],
    INTACT,
  ],
  'Migrate to tape': [['varve migrate mnt'], ['varve state mnt', /^STATE.*\n(released .*\n){2}$/]],
  'Any read recalls what it needs': [INTACT, ['varve state mnt', /^STATE.*\n(archived .*\n){2}$/]],
  'Lose the disk, with its cache and catalog': [['varve sync mnt'], ['varve unmount mnt && rm -r store']],
  'Rebuild from the cartridges alone, history included': [
    ['varve rebuild store --library tapes', /with 2 files/],
    ['varve mount store mnt --background'],
    INTACT,
    ['cat mnt/.at/$(cat then)/thesis.txt', /^Three years of work\n$/],
  ],
};

async function perform([command, expected]: Step, home: string): Promise<void> {
  say(`$ ${command}`);
  // Out of the terminal's reach: Ctrl-C takes effect between steps, when it is known what there is to clean up.
  const shell = spawn('sh', ['-c', `varve() { "$NODE" "$MAIN" "$@"; }; ${command}`], {
    cwd: home,
    env: { ...process.env, NODE: process.execPath, MAIN, LC_ALL: 'C' },
    stdio: ['ignore', 'pipe', 'inherit'],
    detached: true,
    timeout: STEP_LIMIT_MS,
  });
  const [output] = await Promise.all([text(shell.stdout), once(shell, 'close')]);
  say(...output.split('\n').slice(0, -1));
  // A Ctrl-C that comes as the shell starts does reach it.
  interrupted.signal.throwIfAborted();
  if (shell.exitCode !== 0) throw new Failure(`The demo failed at \`${command}\`.`);
  if (expected?.test(output) === false) throw new Failure(`\`${command}\` should have printed ${String(expected)}.`);
}

const interrupted = new AbortController();
const interrupt = (): void => interrupted.abort(new Failure('The demo was interrupted.'));
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, interrupt);
process.stdout.on('error', interrupt);

const home = realpathSync(mkdtempSync(join(tmpdir(), 'varve-demo-')));
try {
  for (const [title, steps] of Object.entries(TOUR)) {
    say(`# ${title}`);
    for (const step of steps) await perform(step, home);
    say('');
  }
  say('Every check passed.');
} catch (error) {
  process.exitCode = reportError(error);
} finally {
  if (mountAt(join(home, 'mnt'))) await unmount(join(home, 'mnt'), { force: true });
  rmSync(home, { recursive: true });
}
