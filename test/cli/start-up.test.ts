// Scripts start the command again and again, so it runs from cached bytecode, and loads the engine only to open a store.
import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { cachePathOf } from '../../base/launch.js';
import { MAIN, mounted, PROJECT, run, scratch, succeed } from '../support/mount.js';

/** Has every Node process add a line to `$VARVE_SPY` for each file that it compiles: whether V8 took its cache. */
const SPY = `const vm = require('node:vm');
vm.Script = class extends vm.Script {
  constructor(text, { filename, cachedData }) {
    super(text, { filename, cachedData });
    require('node:fs').appendFileSync(process.env.VARVE_SPY, (this.cachedDataRejected === false) + ' ' + filename + '\\n');
  }
};`;

function spy() {
  const [script, notes] = ['spy.cjs', 'notes'].map((name) => join(scratch(), name));
  writeFileSync(script, SPY);
  const compiled = () => {
    const lines = [...readFileSync(notes, 'utf8').matchAll(/^(\w+) (.*)$/gm)];
    rmSync(notes);
    return lines.map(([, cached, path]) => ({ path, cached: cached === 'true' }));
  };
  return { env: { NODE_OPTIONS: `--require ${script}`, VARVE_SPY: notes }, compiled };
}

test('the command loads no library for stores before it knows that it needs one', () => {
  const [modules, libraries] = [new Set([join(PROJECT, 'dist/cli/main.js')]), new Set<string>()];
  for (const module of modules) {
    for (const [, name] of readFileSync(module, 'utf8').matchAll(/^(?:import|export) (?:[^;]*? from )?"(.+)";$/gm)) {
      if (name.startsWith('.')) modules.add(join(dirname(module), name));
      else if (!name.startsWith('node:')) libraries.add(name);
    }
  }
  expect([...libraries].sort()).toEqual(['commander', 'fastest-levenshtein']);
});

test('a command and a daemon compile nothing', async () => {
  const { env, compiled } = spy();
  await mounted({ env });
  const files = compiled();
  expect(files.map(({ path }) => path).join()).toMatch(/\/background-.*\/hsm-/);
  expect(files.filter(({ cached }) => !cached)).toEqual([]);
});

test('a cache that is damaged, missing or made from other code is passed over, and none is written', async () => {
  const { env, compiled } = spy();
  const home = scratch();
  const bin = join(home, 'dist/bin');
  const help = () => succeed(run(process.execPath, [join(bin, 'main.js'), '--help'], { env }));
  cpSync(dirname(MAIN), bin, { recursive: true });
  cpSync(join(PROJECT, 'package.json'), join(home, 'package.json'));
  const text = await help();
  const [{ path, cached }] = compiled();
  expect(cached).toBe(true);

  const [source, cachePath] = [readFileSync(path, 'utf8'), cachePathOf(path)];
  const cache = readFileSync(cachePath);
  const flipped = cache.map((byte, at) => (at === cache.length >> 1 ? byte ^ 1 : byte));
  const state = () => readdirSync(bin).map((name) => [name, statSync(join(bin, name)).mtimeMs]);
  for (const damaged of [flipped, cache.subarray(0, 1000), Buffer.alloc(0), undefined]) {
    if (damaged) writeFileSync(cachePath, damaged);
    else rmSync(cachePath);
    const before = state();
    expect(await help()).toBe(text);
    expect(compiled()[0]).toEqual({ path, cached: false });
    expect(state()).toEqual(before);
  }

  writeFileSync(cachePath, cache);
  writeFileSync(path, source.replace('Moving data:', 'Moving DATA:'));
  expect(await help()).toContain('Moving DATA:');
});

test('the bundle comes with the terms of the libraries in it', () => {
  const terms = readFileSync(join(dirname(MAIN), 'LICENSES.txt'), 'utf8');
  expect(terms).toMatch(/^commander \S+ \(MIT\)\n\n[^]*Permission is hereby granted/m);
  expect(terms).toMatch(/^@aws-sdk\/client-s3 \S+ \(Apache-2.0\)\n\n\s*Apache License/m);
});
