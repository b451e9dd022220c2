// Scripts start the command again and again, so only the commands that open a store may load the engine.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { MAIN } from '../support/mount.js';

test('the command loads no library for stores before it knows that it needs one', () => {
  const [modules, libraries] = [new Set([MAIN]), new Set<string>()];
  for (const module of modules) {
    for (const [, name] of readFileSync(module, 'utf8').matchAll(/^(?:import|export) (?:[^;]*? from )?"(.+)";$/gm)) {
      if (name.startsWith('.')) modules.add(join(dirname(module), name));
      else if (!name.startsWith('node:')) libraries.add(name);
    }
  }
  expect([...libraries].sort()).toEqual(['commander', 'fastest-levenshtein', 'luxon']);
});
