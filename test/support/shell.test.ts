import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { strictly } from './shell.js';

const outcomeOf = (script: string) => spawnSync('bash', strictly(script), { encoding: 'utf8' });

test.each([
  'false',
  'false | cat',
  'fails true',
  'fails no-such-program',
  'for n in 1 2; do fails true; done | cat',
  ': "$(false)"',
  'value=$(false; echo late)',
  ': $unset',
])('%s ends a script', (script) => {
  expect(outcomeOf(`${script}; echo reached`)).toMatchObject({ status: 1, stdout: '' });
});

test.each(['! false', 'true; ! false', 'false && true', 'false || true', 'false & wait', 'sh -c "false; true"'])(
  '%s is refused before it runs',
  (script) => expect(() => strictly(script)).toThrow(script),
);

test('a failure that is expected lets a script go on, and its own exit code is kept', () => {
  const script = 'fails false; test ! -e /no/such/file; if false; then :; fi; echo "$(fails false; echo on)"; exit 7';
  expect(outcomeOf(script)).toMatchObject({ status: 7, stdout: 'on\n' });
});
