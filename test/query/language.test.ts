import fc from 'fast-check';
import picomatch from 'picomatch';
import { expect, test } from 'vitest';
import { compile } from '../../fs/query/conditions/compile.js';
import { pathGlob, textGlob } from '../../fs/query/language/glob.js';
import { Mistake } from '../../fs/query/language/mistakes.js';
import { makeQueryable } from '../support/query.js';

test.each([
  ['sixe > 1', 'line 1, column 1: "sixe" is not a field. Did you mean "size"?'],
  ['size > 1 and\n  state = releaesd', 'line 2, column 11: "releaesd" is not a state. Did you mean "released"?'],
  ['size > 1 adn pinned', 'column 10: Expected "and", "or" or the end, but found "adn". Did you mean "and"?'],
  ['size > 10 parsecs', 'column 11: Expected "and", "or" or the end'],
  ['size > 7d', 'column 8: "7d" is not a size'],
  ['last_access > 7', 'column 15: "7" is not an age'],
  ['mtime > 2026-02-30', 'column 9: "2026-02-30" is not a time that the calendar has'],
  ['type = dir', 'Did you mean "directory"?'],
  ['pool = mian', 'column 8: There is no pool "mian". Did you mean "main"?'],
  ['size ~ 1', 'column 6: "~" is not an operator for size'],
  ["name = 'a", 'column 8: This quote is never closed'],
  ['name = ‘a’', 'column 8: ‘ is a curly quote'],
  ["name ~ 'a/b'", 'Did you mean "path"?'],
  ['(pinned', 'column 8: Expected "and", "or" or ")", but found the end'],
  ['pinned = true', '"pinned" takes no value'],
  ['', 'column 1: Expected a condition, but found the end'],
  ['size', '"size" needs an operator and a value'],
  ['size > 1,000', 'column 10: Only one value can stand here'],
  ['owner = no-such-user-anywhere', 'There is no user "no-such-user-anywhere"'],
  ['usr.tags contains a', 'Did you mean "user.tags"?'],
  ['user.box intersect (1,2,3,4)', 'Did you mean "intersects"?'],
  ['user.box intersects (1,2,3)', 'is not a box'],
  ['constructor = 1', '"constructor" is not a field'],
  ['\x1b[2J = 1', '"\\x1b[2J" is not a field'],
  [`${'('.repeat(33)}true${')'.repeat(33)}`, 'column 33: Brackets and "not" nest at most 32 deep'],
  [`name = '${'x'.repeat(4096)}'`, 'at most 4096 characters'],
  [`name ~ '${'{a,b}'.repeat(7)}'`, 'at most 64 alternatives'],
])('mistake %#: the message has the place and the cause', async (text, message) => {
  const { found } = await makeQueryable();
  await expect(found(text)).rejects.toMatchObject({ exitCode: 2, message: expect.stringContaining(message) });
});

test('spellings, precedence and hostile values', async () => {
  const { write, found } = await makeQueryable();
  const hostile = "'; DROP TABLE inodes; --";
  await write('big', Buffer.alloc(1500));
  await write(hostile, 'x');
  for (const text of ['SIZE == 1.5 KB', 'size>1k&&!(name<>big)', 'name not in (a, b) and size > 1', 'name = "big"']) {
    expect(await found(text), text).toEqual(['big']);
  }
  expect(await found('true or false and false')).toHaveLength(2);
  expect(await found('not true and false')).toEqual([]);
  expect(await found('false and pinned')).toEqual([]);
  expect(await found('mtime > 2001-02-03 04:05 and path ~ /big')).toEqual(['big']);
  expect(await found(`name = "${hostile}" and name ~ '''; DROP*'`)).toEqual([hostile]);
});

test('expressions at the limits run', async () => {
  const { write, found } = await makeQueryable();
  await write('f', 'x');
  expect(await found(`size in (${'2,'.repeat(2040)}1)`)).toEqual(['f']);
  expect(await found(`name in (${'g,'.repeat(2040)}f)`)).toEqual(['f']);
  expect(await found(`${'not '.repeat(32)}size = 1`)).toEqual(['f']);
});

test('any text either runs or is refused at a place inside it', async () => {
  const { write, tag, found } = await makeQueryable();
  await write('d/f', 'x');
  tag('d/f', 'user.a', '1');
  const fields = ['size', 'path', 'name', 'state', 'mtime', 'copies', 'tape', 'user.a', '__proto__'];
  const operators = ['=', '!=', '<', '~', 'in', 'within', 'contains', 'not in'];
  const values = ['1', '7d', 'lost', '(1,2)', "'**/['", "'{,}'", "'\\'", "''", '1e999', '@1', "'\0'", "'\ud800'"];
  const others = ['(', ')', 'and', 'or', 'not', 'has', 'pinned', ',', "'", '\n'];
  const anyOf = (words: string[]) => fc.constantFrom(...words);
  const comparison = fc.tuple(anyOf(fields), anyOf(operators), anyOf(values)).map((words) => words.join(' '));
  const word = fc.oneof(comparison, anyOf([...fields, ...operators, ...values, ...others]), fc.string());
  const soup = fc.array(word, { maxLength: 6 }).map((words) => words.join(' '));
  const context = { zone: 'UTC', nowUs: 1e15, indexOf: () => undefined };
  let ran = 0;
  await fc.assert(
    fc.asyncProperty(fc.oneof(soup, soup, comparison, fc.string({ unit: 'binary' })), async (text) => {
      const outcome = await compile(text, context).catch((error: unknown) => error);
      if (!(outcome instanceof Error)) return void (ran += (await found(text), 1));
      expect(outcome).toBeInstanceOf(Mistake);
      expect((outcome as Mistake).offset).toBeLessThanOrEqual(text.length);
    }),
    { numRuns: 4000 },
  );
  expect(ran).toBeGreaterThan(100);
});

test('globs agree with picomatch', () => {
  const piece = fc.constantFrom('a', 'b', 'x.', '*', '?', '[ab]', '[^a]', '[a-b]', '{a,bb}');
  const segment = fc.array(piece, { minLength: 1, maxLength: 3 }).map((pieces) => pieces.join('').replace(/\*+/g, '*'));
  const glob = fc.tuple(fc.array(fc.oneof(segment, fc.constant('**')), { maxLength: 2 }), segment);
  const path = fc.array(fc.constantFrom('a', 'b', 'ab', 'bb', 'x.a', '.a', 'aab'), { minLength: 1, maxLength: 3 });
  fc.assert(
    fc.property(glob, path, ([directories, last], names) => {
      const [pattern, text] = [[...directories, last].join('/'), names.join('/')];
      const expected = picomatch(pattern, { dot: true, fastpaths: false })(text);
      expect(pathGlob(pattern).some((some) => some.matches(text))).toBe(expected);
    }),
    { numRuns: 3000, seed: 5 },
  );
});

test('a glob that would send a regular expression backtracking for years ends', () => {
  expect(textGlob(`${'*a'.repeat(40)}b`)[0]!.matches('a'.repeat(255))).toBe(false);
  expect(pathGlob(`${'**/a/'.repeat(40)}b`)[0]!.matches('a/'.repeat(999) + 'a')).toBe(false);
});
