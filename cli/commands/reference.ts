// The commands that print the manual page and shell completions.
import { Argument, type Command } from 'commander';
import { must } from '../../base/assert.js';
import { define } from '../define.js';
import { COMPLETIONS } from '../reference/completion.js';
import { manualPage } from '../reference/manual.js';
import { outlineOf } from '../reference/outline.js';

export function addReferenceCommands(program: Command): void {
  define(program, 'completion', 'print a script that completes commands in a shell', 'source <(varve completion bash)')
    .addArgument(new Argument('<shell>', 'the shell').choices(Object.keys(COMPLETIONS)))
    .action((shell: keyof typeof COMPLETIONS) => void process.stdout.write(COMPLETIONS[shell](outlineOf(program))));

  define(program, 'man', 'print the manual page, in roff', 'varve man | man -l -').action(
    () =>
      void process.stdout.write(manualPage(outlineOf(program), must(program.version(), 'the program has a version'))),
  );
}
