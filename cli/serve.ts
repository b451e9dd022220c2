// The daemon as a process: in the foreground, or started and left running.
import { fork } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { must } from '../base/assert.js';
import type { DaemonOptions } from '../daemon/daemon.js';
import { Failure, messageOf, UsageError } from '../base/errors.js';
import { reportError, warn } from './output.js';

type Greeting = { error?: string; exitCode?: number; warning?: string | undefined };

/** Never returns. A parent that is waiting is told whether the mount came up. */
export async function serve(options: DaemonOptions): Promise<never> {
  const tell = (greeting: Greeting): Promise<unknown> =>
    new Promise((resolve) =>
      process.connected && process.send ? process.send(greeting, undefined, {}, resolve) : resolve(undefined),
    );
  const signalled = new Promise((resolve) =>
    ['SIGINT', 'SIGTERM', 'SIGHUP'].forEach((name) => process.on(name, resolve)),
  );
  let exitCode = 0;
  try {
    const { collectGarbageSooner, shareFreedMemory } = await import('../daemon/memory.js');
    shareFreedMemory();
    const { Daemon } = await import('../daemon/daemon.js');
    const daemon = await Daemon.start(options);
    collectGarbageSooner();
    process.on('uncaughtExceptionMonitor', (error) => daemon.log.fatal({ err: error }, 'the daemon crashed'));
    process.chdir('/');
    await tell({ warning: daemon.warning });
    await Promise.race([daemon.closed, signalled.then(() => daemon.unmount(true))]);
  } catch (error) {
    exitCode = reportError(error);
    await tell({ error: messageOf(error), exitCode });
  }
  // Whoever asked for the unmount gets its answer first. fuse-native would keep the process alive.
  await nextTurn();
  process.exit(exitCode);
}

/** Resolves with the daemon's process id once the mount is usable. */
export function serveInBackground(options: Omit<DaemonOptions, 'logToFile'>): Promise<number> {
  const child = fork(new URL('./background.js', import.meta.url), [JSON.stringify(options)], {
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  return new Promise<number>((resolve, reject) => {
    child.once('message', ({ error, exitCode, warning }: Greeting) => {
      if (warning) warn(warning);
      if (error === undefined) resolve(must(child.pid, 'a child that sent a message has started'));
      else reject(exitCode === 2 ? new UsageError(error) : new Failure(error));
    });
    child.once('error', reject);
    child.once('disconnect', () =>
      reject(new Failure('The daemon ended while it was starting. Run it without --background to see why.')),
    );
  }).finally(() => {
    if (child.connected) child.disconnect();
    child.unref();
  });
}
