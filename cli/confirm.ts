// The question that a command asks at a terminal before it destroys something.
import { createInterface } from 'node:readline';
import { isatty } from 'node:tty';
import type { Command } from 'commander';
import { Failure } from '../base/errors.js';
import { escapeText } from '../base/text/names.js';

export interface Confirming {
  readonly yes?: boolean;
}

export function confirming(command: Command): Command {
  return command.option('-y, --yes', 'at a terminal, do not ask first');
}

/** Whether someone can both see a question and answer it. Output may still go to a pipe, as with `--json | jq`. */
export function atTerminal(): boolean {
  return isatty(0) && (isatty(2) || isatty(1));
}

/**
 * At a terminal and without `--yes`, shows the lines that `describe` gives and asks. It throws unless the answer is
 * yes, and the end of input is a no. Otherwise it returns at once, and `describe` is not called.
 */
export async function confirm(
  { yes }: Confirming,
  describe: () => readonly string[] | Promise<readonly string[]>,
): Promise<void> {
  if (yes || !atTerminal()) return;
  const screen = isatty(2) ? process.stderr : process.stdout;
  screen.write(`${(await describe()).map((line) => `${escapeText(line)}\n`).join('')}Go on? [y/N] `);
  const answer = await firstLine();
  if (answer === undefined) screen.write('\n');
  if (!/^y(es)?$/i.test(answer?.trim() ?? '')) throw new Failure('Nothing was changed. --yes skips the question.');
}

function firstLine(): Promise<string | undefined> {
  const lines = createInterface({ input: process.stdin, terminal: false });
  return new Promise<string | undefined>((resolve) => {
    lines.once('line', resolve).once('close', () => resolve(undefined));
  }).finally(() => lines.close());
}
