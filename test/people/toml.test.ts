import fc from 'fast-check';
import { parse } from 'smol-toml';
import { expect, test } from 'vitest';
import { UsageError } from '../../base/errors.js';
import { parseToml } from '../../daemon/toml-syntax.js';

const HEAD = 'format = 1\n[cache]\nlow_mark = 0.5\n';

test.each([
  ['size = 10GiB', 'size = "10GiB"'],
  ['size = 10 GiB # for now', 'size = "10 GiB"'],
  ['library = /srv/tapes', 'library = "/srv/tapes"'],
  ['library = s3://bucket/a', 'library = "s3://bucket/a"'],
  ['size = “10GiB”', 'size = "10GiB"'],
  ['size = "10GiB”', 'size = "10GiB"'],
  ['size = "10GiB', 'size = "10GiB"'],
  ['size = \'10GiB"', 'size = "10GiB"'],
  ['size: 10GiB', 'size = "10GiB"'],
  ['size "10GiB"', 'size = "10GiB"'],
  ['size == "10GiB"', 'size = "10GiB"'],
  ['size =', 'size = "..."'],
  ['size = "10GiB";', 'size = "10GiB"'],
  ['copies = 2 // two', 'copies = 2'],
  ['high mark = 0.8', 'high_mark = 0.8'],
  ['high_mark = 0,8', 'high_mark = 0.8'],
  ['high_mark = .8', 'high_mark = 0.8'],
  ['high_mark = 80%', 'high_mark = 0.8'],
  ['max_files = 10,000', 'max_files = 10000'],
  ['compression = False', 'compression = false'],
  ['compression = yes', 'compression = true'],
  ['pools = [main, spare]', 'pools = ["main", "spare"]'],
  ['pools = ["main" "spare"]', 'pools = ["main", "spare"]'],
  ['pools = "main", "spare"', 'pools = ["main", "spare"]'],
  ['pools = ["main", "spare"', 'pools = ["main", "spare"]'],
  ['key_file = "C:\\keys\\varve"', "key_file = 'C:\\keys\\varve'"],
  ['where = "name ~ "*.mov""', 'where = \'name ~ "*.mov"\''],
  ['size\u00a0= "1g"', 'size = "1g"'],
  ['[archive', '[archive]'],
  ['[pools main]', '[pools.main]'],
  ['[[rule]', '[[rule]]'],
  ['; a note', '# a note'],
])('%s', (line, mended) => {
  const message = messageFor(`${HEAD}${line}\n\n[log]\nlevel = "info"\n`);
  expect(message).toMatch(/^varve\.toml:4:\d+: [A-Z]/);
  expect(message?.split('. Write ').at(-1)).toBe(mended);
  expect(() => parse(HEAD + mended)).not.toThrow();
});

function messageFor(text: string): string | undefined {
  try {
    return void parseToml(text, 'varve.toml');
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    return error.message;
  }
}

test.each([
  ['low_mark = 0.6', /:4:\d+: low_mark is set already/],
  ['[cache]', /:4:\d+: \[cache\] is there already/],
  ['pools = [\n  "a"\n  "b"\n]', /:4:1: The list that starts here breaks off at line 6/],
  ['where = """\nsize > 1\n', /:4:\d+: The text that starts here must end with """/],
  ['<<<<<<< HEAD', /:4:\d+: This line cannot be read. Write a setting as/],
])('%j names its line and the remedy', (lines, message) => {
  expect(messageFor(`${HEAD}${lines}\n`)).toMatch(message);
});

test('any line is read, or refused in one line that is safe on a terminal', () => {
  const piece = fc.constantFrom(...'a = " \' [ ] , . # \\ 1 { } “ ; :'.split(' '), ' ', '\n', '\x1b');
  fc.assert(
    fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
      expect(messageFor(HEAD + pieces.join('')) ?? 'varve.toml:1:1: fine').toMatch(/^varve\.toml:\d+:\d+: \P{Cc}+$/u);
    }),
    { seed: 17, numRuns: 1000 },
  );
});
