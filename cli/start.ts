// `npm start`: a store to play with, mounted with a migrator until Ctrl-C.
import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Daemon } from '../daemon/daemon.js';
import { initStore } from '../daemon/store/init.js';
import { DEFAULT_RULES } from '../migrator/default-rules.js';
import { reportError, say, warn } from './output.js';
import { buildProgram } from './program.js';

const HOME = fileURLToPath(new URL('../../playground', import.meta.url));
const [STORE, MOUNTPOINT, COMMAND] = [join(HOME, 'store'), join(HOME, 'mnt'), join(HOME, 'varve')];
const PARENT_CHECK_MS = 250;

const THINGS_TO_TRY = [
  'seq 100000 > mnt/numbers',
  './varve migrate mnt/numbers      # to tape, and off the disk',
  './varve state mnt',
  'tail -1 mnt/numbers              # any read brings it back',
  'T=$(date +@%s.%N); rm mnt/numbers',
  'tail -1 mnt/.at/$T/numbers       # the past is still there',
  './varve status mnt',
];

/** Resolves on a signal, or once the parent is gone, so that killing one process leaves none of the others behind. */
function askedToEnd(): Promise<unknown> {
  const parent = process.ppid;
  return new Promise((resolve) => {
    for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, resolve);
    setInterval(() => process.ppid !== parent && resolve(undefined), PARENT_CHECK_MS).unref();
  });
}

async function prepare(): Promise<void> {
  mkdirSync(HOME, { recursive: true });
  if (!existsSync(STORE)) {
    // A kill in the middle must not leave half a store for the next start.
    const unfinished = `${STORE}.unfinished`;
    rmSync(unfinished, { recursive: true, force: true });
    await initStore(unfinished, {}, DEFAULT_RULES);
    renameSync(unfinished, STORE);
  }
  // A dead mount cannot be looked at, but it does exist.
  if (!readdirSync(HOME).includes(basename(MOUNTPOINT))) mkdirSync(MOUNTPOINT);
  rmSync(COMMAND, { force: true });
  symlinkSync(relative(HOME, fileURLToPath(new URL('main.js', import.meta.url))), COMMAND);
}

async function stop(child: ChildProcess): Promise<void> {
  if (child.exitCode === null && child.kill('SIGTERM')) await once(child, 'exit');
}

async function play(): Promise<void> {
  const ending = askedToEnd();
  await prepare();
  const options = { driver: 'kernel', allowOther: false, readOnly: false, flags: [], logToFile: true } as const;
  const daemon = await Daemon.start({ store: STORE, mountpoint: MOUNTPOINT, ...options });
  const migrator = fork(fileURLToPath(import.meta.url), ['migrator', MOUNTPOINT], { detached: true });
  const onEarlyExit = (): void => warn('The migrator has ended. The mount goes on without it.');
  migrator.once('exit', onEarlyExit);
  say(
    `Varve is mounted on ${MOUNTPOINT}, with a migrator. Try this in another terminal:`,
    '',
    `  cd '${HOME.replaceAll("'", "'\\''")}'`,
    ...THINGS_TO_TRY.map((line) => `  ${line}`),
    '',
    'Ctrl-C unmounts. The files stay for the next start.',
  );
  try {
    await Promise.race([ending, daemon.closed]);
  } finally {
    await stop(migrator.off('exit', onEarlyExit));
  }
  await daemon.unmount(true);
  say('Unmounted.');
}

/** This file's other role: a `varve` command that ends with its parent. */
async function runChild(): Promise<void> {
  process.once('disconnect', () => process.kill(process.pid, 'SIGTERM'));
  if (process.connected) await buildProgram().parseAsync();
}

process.stdout.on('error', () => undefined);
await (process.argv.length > 2 && process.send ? runChild() : play()).catch(
  (error: unknown) => (process.exitCode = reportError(error)),
);
process.exit();
