import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { buildProgram } from '../../cli/program.js';
import { flatten, outlineOf } from '../../cli/reference/outline.js';
import { run, scratch, succeed, varve } from '../support/mount.js';

const CASES = [
  ['varve reb', 'rebuild'],
  ['varve library ex', 'export'],
  ['varve init --cache-s', '--cache-size'],
  ['varve mount --driver fu', 'fuse-native'],
  ['varve library fault --at 5 mnt dead', 'dead-drive'],
  ['varve completion z', 'zsh'],
] as const;

async function saved(...args: string[]) {
  const home = scratch();
  writeFileSync(join(home, '_varve'), await succeed(varve(...args)));
  return home;
}

describe('completion', () => {
  it('offers commands, options and choices in bash, and leaves paths to the shell', async () => {
    const cwd = await saved('completion', 'bash');
    const script = `source _varve; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _varve; echo "\${COMPREPLY[*]}"`;
    const more = [
      ['varve mount --driver = k', 'kernel'],
      ['varve state ', ''],
      ['varve init --library ', ''],
    ] as const;
    for (const [line, offered] of [...CASES, ...more]) {
      // eslint-disable-next-line no-restricted-syntax -- Completion runs in a shell without `set -e`.
      expect(await succeed(run('bash', ['-c', script, '-', ...line.split(' ')], { cwd })), line).toBe(`${offered}\n`);
    }
  });

  it.each(['fpath=($PWD $fpath); compinit -u -D', 'compinit -u -D; source ./_varve'])(
    'completes on a terminal in zsh after %s',
    async (setUp) => {
      const cwd = await saved('completion', 'zsh');
      const cases = [...CASES, ['varve state _va', '_varve']];
      const script = `zmodload zsh/zpty; zpty shell zsh -fi
        zpty -w shell 'varve() { print -r -- "$*" >> typed }; autoload compinit; ${setUp}; print re""ady'
        zpty -r shell seen '*ready*'
        for line; do zpty -w shell "$line"$'\\t''; print do""ne'; zpty -r shell seen '*done*'; done; cat typed`;
      const typed = await succeed(run('zsh', ['-fc', script, '-', ...cases.map(([line]) => line)], { cwd }));
      const words = typed
        .trimEnd()
        .split('\n')
        .map((line) => line.split(' ').at(-1)!.replace(/=$/, ''));
      expect(words).toEqual(cases.map(([, offered]) => offered));
    },
  );

  it('names the shells that it knows', async () => {
    expect(await varve('completion', 'fish')).toMatchObject({ code: 2, stderr: expect.stringContaining('bash, zsh') });
  });
});

it('renders a manual page with every command, option and example', async () => {
  const cwd = await saved('man');
  const env = { MANWIDTH: '200', LC_ALL: 'C.UTF-8' };
  const { code, stdout, stderr } = await run('man', ['--warnings', '-l', '_varve'], { cwd, env });
  expect([code, stderr]).toEqual([0, '']);
  const commands = flatten(outlineOf(buildProgram())).filter(({ children }) => children.length === 0);
  expect(commands.length).toBeGreaterThan(30);
  for (const { words, options, examples } of commands) {
    expect(examples, words.join(' ')).not.toEqual([]);
    for (const text of [words.join(' '), ...examples, ...options.flatMap(({ flags }) => flags)]) {
      expect(stdout).toContain(text);
    }
  }
});
