// What the definitions of commands share.
import { InvalidArgumentError, type Command } from 'commander';
import { messageOf } from '../base/errors.js';
import { parseDuration, parseSize } from '../base/text/units.js';

const examples = new WeakMap<Command, readonly string[]>();

/** `usage` is the name and its arguments. */
export function define(parent: Command, usage: string, description: string, ...lines: [string, ...string[]]): Command {
  const command = parent.command(usage).description(description);
  examples.set(command, lines);
  return command.addHelpText('after', `\nExample${lines.length > 1 ? 's' : ''}:\n  ${lines.join('\n  ')}`);
}

export function examplesOf(command: Command): readonly string[] {
  return examples.get(command) ?? [];
}

export interface Reporting {
  readonly json?: boolean;
}

export function reporting(command: Command): Command {
  return command.option('--json', 'print JSON');
}

export interface Waiting extends Reporting {
  readonly wait: boolean;
  readonly dryRun?: boolean;
}

/** For commands that move data. */
export function waiting(command: Command): Command {
  return reporting(
    command
      .option('--no-wait', 'start the job and return')
      .option('--dry-run', 'show files, bytes, tapes and time, and move nothing'),
  );
}

/** Makes a parser's errors into errors about the option. */
export function value<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export const size = value(parseSize);
export const duration = value(parseDuration);

export function whole(least: number, most: number): (text: string) => number {
  return value((text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new Error(`It must be a whole number from ${least} to ${most}.`);
  });
}

export const scale = value((text) => {
  if (text.trim() !== '' && Number(text) >= 0 && Number(text) < Infinity) return Number(text);
  throw new Error('It must be a number, 0 or more.');
});

/** For an option that may be given several times. */
export function repeated(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}
