import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../../base/errors.js';
import { DEFAULT_RULES } from '../../migrator/default-rules.js';
import { parseRules } from '../../migrator/rules/parse.js';
import { toml } from '../support/policy.js';

const STORE = {
  zone: 'UTC',
  pools: ['main', 'overflow'],
  target: [['main']],
  mirrors: [],
  indexes: [{ attribute: 'user.bbox', type: 'box' }],
};
const parse = (text: string) => parseRules(text, 'rules.toml', STORE);
const HEAD = '# [[rule]] where = "no"\n[[rule]]\nname = "a"\naction = "migrate"\non = "close"\n';

test.each([
  ['wehre = "true"', '6:1: A rule has no key "wehre". Did you mean "where"?'],
  ['where = "size > 1 and sttae = lost"', '6:23: "sttae" is not a field. Did you mean "state"?'],
  ['where = "name = \\"\\u00e9\\" and sixe > 1"', '6:32: "sixe" is not a field'],
  ["where = '''\nsize > 1\n  and typ = file'''", '8:7: "typ" is not a field. Did you mean "type"?'],
  ['where = """size > 1 \\\n   and owner"""', '7:8: "owner" needs an operator'],
  ['where = "user.bbox < 3"', '6:20: "<" is not for user.bbox, a box'],
  ['  order = "spacetime"', '6:11: order cannot be "spacetime". Did you mean "space_time"?'],
  ['pools = ["main", "overflw"]', '6:9: There is no pool "overflw". Did you mean "overflow"?'],
  ['pools = "main"', '6:9: Write pools like'],
  ['pools = [["main"], ["overflow"]]\ncopies = 3', '7:10: copies is 3, but pools has lists for 2'],
  ['rate = "fast"', '6:8: "fast" is not a size'],
  ['max_files = "3"', '6:13: max_files must be a whole number'],
  ['every = "1ms"', '6:9: every must be at least 100ms'],
  ['keep = 3', '6:1: keep means nothing for the action migrate'],
  ['priority = high', '6:12: Text needs quotes. Write priority = "high"'],
  ['[[rule]]\nname = "b"\naction = "arhcive"', '8:10: action cannot be "arhcive". Did you mean "archive"?'],
  ['[[rule]]\nname = "b"\naction = "recall"\non = "cache_high"', '9:6: The action recall needs on = "schedule" or'],
  ['[[rule]]\nname = "b"\naction = "archive"\nevery = 10', '9:9: "10" is not a duration'],
  ['[[rule]]\nname = "a"\naction = "keep"', '7:8: The rule at line 2 has this name already'],
  ['[[rule]]\naction = "keep"', '6:1: This rule needs a name'],
  ['[[rules]]\nname = "b"', '6:3: "rules" is not part of any rule. Did you mean [[rule]]?'],
])('mistake %# is reported with file, line and column', async (text, message) => {
  await expect(parse(HEAD + text)).rejects.toThrow(`rules.toml:${message}`);
});

test('opposite actions for one priority, event and condition are refused, naming both', async () => {
  const cold = { name: 'cold', action: 'release', where: 'size > 1 MiB and last_access > 1d' };
  const warm = { name: 'warm', action: 'recall', where: '(LAST_ACCESS>24h) and size>1024k' };
  await expect(parse(toml(cold, warm))).rejects.toThrow(/"warm" \(recall\) contradicts "cold" \(release, line 1\)/);
  await expect(parse(toml(cold, { ...warm, action: 'keep' }))).rejects.toThrow('contradicts');
  for (const difference of [{ priority: 1 }, { on: 'close' }, { where: 'size > 2m' }, { action: 'archive' }]) {
    expect((await parse(toml(cold, { ...warm, ...difference }))).files).toHaveLength(2);
  }
});

test('rules come in order of priority, with their units and targets worked out', async () => {
  const { files } = await parse(
    toml(
      { action: 'archive', copies: 2, rate: '2 MB/s', max_bytes: '1GIB' },
      { action: 'Migrate', priority: 5, pools: ['main', 'overflow'], every: '10 Min' },
      { action: 'archive', pools: [['main'], ['overflow']] },
    ),
  );
  expect(files).toMatchObject([
    { name: 'r1', action: 'migrate', everyMs: 600_000, target: [['main', 'overflow']] },
    { name: 'r0', bytesPerSecond: 2e6, maxBytes: 2 ** 30, target: [['main'], ['main']] },
    { name: 'r2', target: [['main'], ['overflow']] },
  ]);
});

test("a rule that names its own pools keeps the store's mirrors", async () => {
  const text = toml({ action: 'archive', pools: ['main'] }, { action: 'archive', pools: [['main'], ['overflow']] });
  const { files } = await parseRules(text, '', { ...STORE, mirrors: ['overflow'] });
  expect(files.map(({ target }) => target)).toEqual(Array(2).fill([['main'], ['overflow']]));
});

test('the default rules parse, also with their examples switched on', async () => {
  expect((await parse(DEFAULT_RULES)).files.map(({ on }) => on)).toEqual(['schedule', 'cache_high']);
  const all = await parse(DEFAULT_RULES.replace(/^# (\[\[rule\]\]|\w+ = .*)$/gm, '$1'));
  expect([all.files.length, all.snapshots.length]).toEqual([3, 1]);
});

test('a damaged file parses or is refused at a line and column', async () => {
  const edit = fc.tuple(fc.nat(DEFAULT_RULES.length), fc.nat(8), fc.stringMatching(/^["'[\]{}=.\n\\#a1 ]{0,4}$/));
  await fc.assert(
    fc.asyncProperty(fc.array(edit, { maxLength: 4 }), async (edits) => {
      const bare = DEFAULT_RULES.replace(/^#.*\n/gm, '');
      const text = edits.reduce((old, [place, cut, added]) => {
        const at = place % old.length;
        return old.slice(0, at) + added + old.slice(at + cut);
      }, bare);
      await parse(text).catch((error: unknown) => {
        expect(error).toBeInstanceOf(UsageError);
        expect((error as Error).message).toMatch(/^rules\.toml:\d+:\d+: /);
      });
    }),
    { numRuns: 2000 },
  );
});
