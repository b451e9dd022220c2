// The command that shows what the present and the history take.
import { Option, type Command } from 'commander';
import { toText } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import { locate } from '../../../daemon/control/locate.js';
import { define, reporting, type Reporting } from '../../define.js';
import { printRows } from '../../output.js';
import { userName } from '../../users.js';

async function du(text: string, { by, ...options }: Reporting & { by: 'directory' | 'owner' }): Promise<void> {
  const { client, path } = locate(text);
  const rows = (await client.call('du', { path, by })).map(
    ({ name, files, presentBytes, historyBytes, onlineBytes }) => ({
      name: by === 'owner' ? userName(Number(name)) : toText(name) || '.',
      files,
      present_bytes: presentBytes,
      history_bytes: historyBytes,
      online_bytes: onlineBytes,
    }),
  );
  await printRows(options, rows, {
    FILES: (row) => row.files,
    PRESENT: (row) => formatSize(row.present_bytes),
    HISTORY: (row) => formatSize(row.history_bytes),
    ONLINE: (row) => formatSize(row.online_bytes),
    [by.toUpperCase()]: (row) => row.name,
  });
}

export function addDu(program: Command): void {
  const command = define(
    program,
    'du <path>',
    'show what the present and the history take, by directory or by owner',
    'varve du /mnt/data --by owner',
  ).addOption(new Option('--by <what>', 'what each row is').choices(['directory', 'owner']).default('directory'));
  reporting(command).action(du);
}
