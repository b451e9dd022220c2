// The commands that begin, run and end transactions.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, statSync } from 'node:fs';
import { constants } from 'node:os';
import { join, resolve } from 'node:path';
import type { Command } from 'commander';
import { firstOf, must } from '../../base/assert.js';
import { ownUid } from '../../base/own-ids.js';
import { locate, type Located } from '../../daemon/control/locate.js';
import { codeOf, Failure, messageOf, UsageError } from '../../base/errors.js';
import { isWithin, toText } from '../../base/text/names.js';
import { define, duration, reporting, type Reporting } from '../define.js';
import { printRows, report, warn } from '../output.js';
import { userName } from '../users.js';

const DEFAULT_IDLE_MS = 3_600_000;

function viewOf({ mountpoint }: Located, id: string): string {
  return join(mountpoint, '.txn', id);
}

/** Resolves with the exit code, as a shell would give it. */
async function runIn(cwd: string, view: string, command: readonly string[]): Promise<number> {
  const [program, args] = [firstOf(command), command.slice(1)];
  const outside = program.includes('/') && !existsSync(resolve(cwd, program));
  const env = { ...process.env, PWD: cwd, VARVE_TXN: view };
  const child = spawn(outside ? resolve(program) : program, args, { cwd, env, stdio: 'inherit' });
  let stopped: NodeJS.Signals | undefined;
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(name, () => child.kill((stopped = name)));
  const [code, signal] = (await once(child, 'exit').catch((error: unknown) => {
    throw new Failure(
      `Cannot run ${program}: ${codeOf(error) === 'ENOENT' ? 'there is no such program' : messageOf(error)}.`,
    );
  })) as [number | null, NodeJS.Signals | null];
  const ending = signal ?? stopped;
  return ending ? 128 + constants.signals[ending] : must(code, 'a child that no signal ended has an exit code');
}

async function run(mnt: string, words: string[]): Promise<void> {
  if (words.some((word) => /\p{Cs}/u.test(word)))
    throw new UsageError('The command must be UTF-8. Put it in a script.');
  const located = locate(mnt);
  const { client, mountpoint, path } = located;
  const escaping = words.find((word) => isWithin(word, mountpoint) && !word.startsWith(`${mountpoint}/.`));
  if (escaping) warn(`${escaping} is outside the transaction. Only relative paths and $VARVE_TXN lead into it.`);
  const holding = new AbortController();
  const id = await new Promise<string>((onEvent, reject) => {
    client.call('txnHold', { uid: ownUid() }, { signal: holding.signal, onEvent }).catch(reject);
  });
  try {
    const view = viewOf(located, id);
    const cwd = join(view, toText(path));
    if (!statSync(cwd, { throwIfNoEntry: false })?.isDirectory()) throw new Failure(`${mnt} is not a directory.`);
    const code = await runIn(cwd, view, words);
    await client.call(code === 0 ? 'txnCommit' : 'txnAbort', { id });
    if (code !== 0) warn(`${words[0]} ended with status ${code}, so nothing was committed.`);
    process.exitCode = code;
  } finally {
    holding.abort();
  }
}

export function addTransactionCommands(program: Command): void {
  const txn = define(
    program,
    'txn',
    'run a command in a private view, and commit its changes if it exits 0',
    'varve txn /mnt/data -- rsync -a /incoming/ site/',
  )
    .usage('<mnt> -- <command...>')
    .argument('<mnt>', 'the directory of the mount in whose private twin the command starts')
    .argument('<command...>')
    .action(run);

  reporting(
    define(
      txn,
      'begin <mnt>',
      'open a transaction under .txn/, and print its id',
      'id=$(varve txn begin /mnt/data)',
    ).option('--expire <duration>', 'abort it once it has gone unused for this long (default: 1h)', duration),
  ).action(async (mnt: string, flags: Reporting & { expire?: number }) => {
    const located = locate(mnt);
    const { id } = await located.client.call('txnBegin', {
      uid: ownUid(),
      idleMs: flags.expire ?? DEFAULT_IDLE_MS,
    });
    report(flags, { id, path: viewOf(located, id) }, id);
  });
  reporting(
    define(txn, 'commit <mnt> <id>', 'make all its changes at one instant', 'varve txn commit /mnt/data "$id"'),
  ).action(async (mnt: string, id: string, flags: Reporting) => {
    const result = await locate(mnt).client.call('txnCommit', { id });
    report(flags, result, `Committed at ${result.time}.`);
  });
  define(txn, 'abort <mnt> <id>', 'drop its changes', 'varve txn abort /mnt/data "$id"').action(
    async (mnt: string, id: string) => void (await locate(mnt).client.call('txnAbort', { id })),
  );
  reporting(define(txn, 'list <mnt>', 'list the open transactions', 'varve txn list /mnt/data')).action(
    async (mnt: string, flags: Reporting) =>
      printRows(flags, await locate(mnt).client.call('txnList', {}), {
        ID: (row) => row.id,
        USER: (row) => userName(row.uid),
        STARTED: (row) => row.started,
        EXPIRES: (row) => row.expires ?? 'with its command',
      }),
  );
}
