// Every command. Each loads what it needs only when it runs, so that the others start quickly.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { escapeText } from '../base/text/names.js';
import { addAdoptCommand } from './commands/archive/adopt.js';
import { addDrillCommand } from './commands/archive/drill.js';
import { addHistoryCommands } from './commands/history.js';
import { addLibraryCommands } from './commands/archive/library.js';
import { addMountCommands } from './commands/mount.js';
import { addDu } from './commands/past/du.js';
import { addPurge } from './commands/past/purge.js';
import { addPolicyCommands } from './commands/policy.js';
import { addPoolCommands } from './commands/archive/pool.js';
import { addQueryCommands } from './commands/query.js';
import { addReferenceCommands } from './commands/reference.js';
import { addSimulateCommand } from './commands/simulate.js';
import { addStatusCommands } from './commands/status.js';
import { addStoreCommands } from './commands/store.js';
import { addTieringCommands } from './commands/tiering.js';
import { addTransactionCommands } from './commands/transactions.js';
import { addWebCommand } from './commands/web.js';

const GROUPS: readonly (readonly [heading: string, add: (program: Command) => void])[] = [
  ['Stores:', addStoreCommands],
  ['Mounts:', addMountCommands],
  ['Mounts:', addStatusCommands],
  ['Mounts:', addWebCommand],
  ['Moving data:', addTieringCommands],
  ['Policy:', addPolicyCommands],
  ['Policy:', addSimulateCommand],
  ['Searching:', addQueryCommands],
  ['The archive:', addPoolCommands],
  ['The archive:', addLibraryCommands],
  ['The archive:', addDrillCommand],
  ['The archive:', addAdoptCommand],
  ['The past:', addHistoryCommands],
  ['The past:', addPurge],
  ['The past:', addDu],
  ['Transactions:', addTransactionCommands],
  ['Reference:', addReferenceCommands],
];

export function buildProgram(): Command {
  const manifest = new URL(import.meta.url.endsWith('.ts') ? '../package.json' : '../../package.json', import.meta.url);
  const { version, description } = JSON.parse(readFileSync(manifest, 'utf8')) as Record<
    'version' | 'description',
    string
  >;
  const program = new Command('varve')
    .description(`${description}.`)
    .version(version)
    .exitOverride()
    .enablePositionalOptions()
    .showHelpAfterError('Add --help for the usage and an example.')
    .configureOutput({
      outputError: (text, write) =>
        write(
          text
            .replace(/^error:/, 'varve:')
            .split('\n')
            .map(escapeText)
            .join('\n'),
        ),
    })
    .addHelpText('after', '\nExample:\n  varve init store && mkdir mnt && varve mount store mnt --background');
  for (const [heading, add] of GROUPS) add(program.commandsGroup(heading));
  return program;
}
