// Real stores on real mounts, driven through the built command. The test's own process never serves them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { clientOf } from '../../daemon/control/client.js';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { clearDeadMount } from '../../daemon/fuse/mountpoint.js';
import { strictly } from './shell.js';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = join(PROJECT, 'dist/bin/main.js');
export const HELPER = join(PROJECT, 'dist/bin/mount-helper.js');
export const DRIVERS = ['kernel', 'fuse-native'];

export interface RunOptions {
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  input?: string | Buffer;
  timeoutMs?: number;
  uid?: number;
}

/** Starts a program in a process group of its own, which is killed at the time-out or when the test ends. */
export function start(program: string, args: string[], { cwd, env, input, timeoutMs = 150_000, uid }: RunOptions = {}) {
  // With extra certificates Node reads its whole trust store at every start. Only npm has a use for them.
  const inherited = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
  const child = spawn(program, args, { cwd, env: { ...inherited, ...env }, uid, gid: uid, detached: true });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const)
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => undefined).end(input);
  let ended = false;
  const kill = () => {
    try {
      if (!ended) process.kill(-child.pid!, 'SIGKILL');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  };
  const timer = setTimeout(kill, timeoutMs);
  onTestFinished(kill);
  const done = once(child, 'close').then(([code]) => {
    ended = true;
    clearTimeout(timer);
    return { code: code as number | null, ...output };
  });
  return { child, output, done, kill };
}

export const run = (program: string, args: string[], options?: RunOptions) => start(program, args, options).done;

/** Standard output, or an error unless the program exited 0. */
export async function succeed(running: ReturnType<typeof run>) {
  const { code, stdout, stderr } = await running;
  if (code !== 0) throw new Error(`exit ${code}: ${stderr}${stdout.slice(-2000)}`);
  return stdout;
}

export const varve = (...args: string[]) => run(process.execPath, [MAIN, ...args]);

export async function until(condition: () => unknown, what = String(condition), timeoutMs = 60_000) {
  for (const deadline = Date.now() + timeoutMs; !(await condition()); await sleep(25)) {
    if (Date.now() > deadline) throw new Error(`never happened: ${what}`);
  }
}

/** An instant after all that has happened and before all that will, as `.at/` spells it. */
export async function instant() {
  await sleep(2);
  const time = new Date().toISOString();
  await sleep(2);
  return time;
}

/** A directory that other users can enter, removed when the test ends. */
export function scratch() {
  const home = mkdtempSync(join(tmpdir(), 'varve-'));
  chmodSync(home, 0o755);
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  return home;
}

export function isRunning(pid: number) {
  try {
    return !/^State:\s+Z/m.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  } catch {
    return false;
  }
}

export interface StoreOptions {
  /** Flags of `varve init`, and of `varve mount`. */
  init?: string[];
  mount?: string[];
  driver?: string;
  env?: Record<string, string>;
  /** The program, if not the bundle. */
  main?: string;
}

/** A store that may not exist yet, and a mount point for it. Whatever is still mounted when the test ends is killed. */
export function storeAt(
  store: string,
  mnt: string,
  { mount: flags = [], driver = 'kernel', env, main = MAIN }: StoreOptions = {},
) {
  mkdirSync(mnt, { recursive: true });
  const client = clientOf(store);
  const attempt = (...args: string[]) => run(process.execPath, [main, ...args], { env });
  const ok = (...args: string[]) => succeed(attempt(...args));
  /** A bash script that starts in the mount and has `varve`, `fails`, $MNT and $STORE. */
  const script = (text: string, options: RunOptions = {}) =>
    start('bash', strictly(`varve() { "$NODE" "$MAIN" "$@"; }; cd "$MNT"; ${text}`), {
      ...options,
      env: { ...env, NODE: process.execPath, MAIN: main, MNT: mnt, STORE: store, LC_ALL: 'C', ...options.env },
    });
  const mount = (...more: string[]) => ok('mount', store, mnt, '--background', '--driver', driver, ...flags, ...more);
  const unmount = () => ok('unmount', mnt);
  const kill = async () => {
    const pid = Number(readFileSync(join(store, 'lock'), 'utf8'));
    if (isRunning(pid)) process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid));
  };
  onTestFinished(async () => {
    if (!mountAt(mnt)) return;
    await kill();
    await until(async () => (await clearDeadMount(mnt)) || !mountAt(mnt));
  });
  return {
    store,
    mnt,
    client,
    attempt,
    ok,
    script,
    mount,
    unmount,
    kill,
    path: (...names: string[]) => join(mnt, ...names),
    sh: (text: string, options?: RunOptions) => succeed(script(text, options).done),
    json: async (...args: string[]) => JSON.parse(await ok(...args, '--json')),
    status: () => client.call('status', {}),
    remount: async () => void [await unmount(), await mount()],
    /** Unmounts, and fails unless `varve check` is clean. */
    check: async () => void [await unmount(), await ok('check', store)],
    log: () => readFileSync(join(store, 'varve.log'), 'utf8'),
  };
}

export type Store = ReturnType<typeof storeAt> & { home: string };

export async function makeStore(options: StoreOptions = {}): Promise<Store> {
  const home = scratch();
  const made = storeAt(join(home, 'store'), join(home, 'mnt'), options);
  await made.ok('init', made.store, ...(options.init ?? []));
  return { ...made, home };
}

export async function mounted(options: StoreOptions = {}) {
  const made = await makeStore(options);
  await made.mount();
  return made;
}
