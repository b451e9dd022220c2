// The commands as plain data, from which completions and the manual page are made.
import type { Command } from 'commander';
import { examplesOf } from '../define.js';

export interface Parameter {
  readonly name: string;
  readonly choices: readonly string[] | undefined;
}

export interface OptionOutline {
  readonly flags: readonly string[];
  readonly value: Parameter | undefined;
  readonly description: string;
}

export interface Outline {
  /** From `varve` down to this command. */
  readonly words: readonly string[];
  readonly group: string;
  readonly description: string;
  readonly parameters: readonly (Parameter & { required: boolean; variadic: boolean; description: string })[];
  readonly options: readonly OptionOutline[];
  readonly examples: readonly string[];
  readonly children: readonly Outline[];
}

export function outlineOf(command: Command, above: readonly string[] = []): Outline {
  const help = command.createHelp();
  const words = [...above, command.name()];
  const visible = help.visibleCommands(command).filter((child) => command.commands.includes(child));
  return {
    words,
    group: command.helpGroup().replace(/:$/, ''),
    description: command.description(),
    parameters: command.registeredArguments.map((argument) => ({
      name: argument.name(),
      choices: argument.argChoices,
      required: argument.required,
      variadic: argument.variadic,
      description: help.argumentDescription(argument),
    })),
    options: help.visibleOptions(command).map((option) => {
      const name = /[<[](.*)[>\]]/.exec(option.flags)?.[1];
      return {
        flags: [option.short, option.long].filter((flag) => flag !== undefined),
        value: name === undefined ? undefined : { name, choices: option.argChoices },
        description: help.optionDescription(option),
      };
    }),
    examples: examplesOf(command),
    children: visible.map((child) => outlineOf(child, words)),
  };
}

/** A command and all below it, parents first. */
export function flatten(outline: Outline): Outline[] {
  return [outline, ...outline.children.flatMap(flatten)];
}
