import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromText } from '../../base/text/names.js';
import { composed, steadyRuns } from '../../base/text/spellings.js';
import { idlePaths } from '../../fs/policy/idle-paths.js';
import { makeQueryable } from '../support/query.js';

test.each(['Café', 'Tiệc', '한글', 'がぎ', 'Йод', '\u212bngström', '5\u212a', '\uf900'])(
  'a search for %s finds it in every spelling, with and without an index',
  async (word) => {
    const { write, found } = await makeQueryable();
    const spellings = [...new Set([word, word.normalize('NFC'), word.normalize('NFD')])];
    const paths = spellings.map((name) => `in/${name}/${name}.jpg`).sort();
    for (const path of [...paths, 'in/Cafe/Cafe.jpg']) await write(fromText(path), 'x');
    // So many others that a narrow source is the cheapest way to the answer.
    for (let index = 0; index < 60; index++) await write(`other/${index}`, '');
    for (const name of spellings) {
      const wild = [...name.normalize('NFC')].slice(0, -1).join('');
      const wheres = [
        `path ~ 'in/${name}/**'`,
        `path = 'in/${name}/${name}.jpg'`,
        `name = '${name}.jpg'`,
        `name ~ '${name}.*'`,
      ];
      for (const where of wheres) {
        expect(await found(where), where).toEqual(paths);
        expect(await found(where, { scan: true }), where).toEqual(paths);
      }
      expect(await found(`name ~ '${wild}?.jpg'`)).toEqual(expect.arrayContaining(paths));
      expect(await found(`type = file and path ~ 'in/**' and path !~ 'in/${name}/**'`)).toEqual(['in/Cafe/Cafe.jpg']);
    }
  },
);

test('the steady runs of a name are in each of its spellings', () => {
  const characters = [
    ...'aeK;éệ한がÅ漢',
    '\u0301',
    '\u0323',
    '\u212a',
    '\u037e',
    '\u1112',
    '\u1161',
    '\u11ab',
    '\uf900',
    '\u3099',
  ];
  fc.assert(
    fc.property(fc.array(fc.constantFrom(...characters), { maxLength: 6 }), (some) => {
      const name = some.join('');
      const pattern = new RegExp(`^${steadyRuns(composed(name)).join('.*')}$`, 'u');
      for (const spelling of [name, name.normalize('NFD'), name.normalize('NFC')]) expect(spelling).toMatch(pattern);
    }),
    { seed: 17, numRuns: 2000 },
  );
  for (let code = 0x80; code < 0x30000; code++) {
    const [one, other] = [String.fromCodePoint(code), composed(String.fromCodePoint(code))];
    if (one !== other) expect(steadyRuns(other).join(''), code.toString(16)).toBe('');
  }
});

test('a path that no file has is named, with what was meant', async () => {
  const { fs, write } = await makeQueryable();
  await write('Raw/2026/a.mov', 'x');
  const cases = {
    "path ~ '/mnt/data/Raw/**'": "Paths start at the mount's root. Did you mean path ~ 'Raw/**'?",
    "path ~ 'raw/**' and size > 1": "Letter case counts. Did you mean path ~ 'Raw/**'?",
    "path = 'Raw/**'": "Only ~ takes wildcards. Did you mean path ~ 'Raw/**'?",
    "path ~ 'Raw/'": "Did you mean path ~ 'Raw/**'?",
    "path ~ 'Raw/*'": "Did you mean path ~ 'Raw/**'?",
    "path ~ 'Raw\\**'": 'Names are separated by "/".',
    "path ~ '*.mov'": "Did you mean path ~ '**/*.mov'?",
    "not (path ~ 'Kept/**')": "No file matches path ~ 'Kept/**'. There is no directory Kept.",
    "path !~ '../Raw/**'": 'None ever can',
    "path ~ '.snapshots/**'": 'None ever can',
    "path in ('Raw/2026/a.mov', 'Raw/b')": "No file matches path = 'Raw/b'.",
  };
  const remarks = await idlePaths(fs, Object.keys(cases), '/mnt/data');
  expect(remarks).toEqual(Object.values(cases).map((remark) => [expect.stringContaining(remark)]));
  expect(await idlePaths(fs, ["path ~ '/Raw/**' and size > 1t", 'true'], '/mnt/data')).toEqual([[], []]);
});
