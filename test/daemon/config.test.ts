import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { splitList } from '../../cli/path-list.js';
import { checkSettings, parseSettings, targetOf } from '../../daemon/config.js';
import { linesOf } from '../../daemon/control/protocol.js';
import { configText } from '../../daemon/store/config-text.js';
import { decodeText } from '../../daemon/text-file.js';

const MINIMAL = 'format = 1\n[pools.main]\nlibrary = "b\u00e4nder"\n';
const read = (text: string) => checkSettings(parseSettings(text, 'varve.toml'), 'varve.toml');

const SAVED = {
  'a byte-order mark': (text: string) => Buffer.from(`\ufeff${text}`),
  CRLF: (text: string) => Buffer.from(text.replaceAll('\n', '\r\n')),
  'blank lines': (text: string) => Buffer.from(`\n${text.replaceAll('\n', '\n \n')}`),
  'blanks at the ends of lines': (text: string) => Buffer.from(text.replaceAll('\n', ' \t\n')),
  'UTF-16': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16, big-endian and unmarked': (text: string) => Buffer.from(text, 'utf16le').swap16(),
};

describe.each(Object.entries(SAVED))('saved with %s', (_, save) => {
  test('the configuration is the same', () => {
    expect(read(decodeText(save(MINIMAL), 'varve.toml'))).toEqual(read(MINIMAL));
  });

  test('a path list is the same', () => {
    expect(splitList(save('a b\n\u00e4/c\n'), 'list', false)).toEqual(['a b', '\u00e4/c']);
  });
});

test('what the written file shows as comments is the defaults', () => {
  const text = configText(parseSettings(MINIMAL, 'varve.toml'));
  expect(read(text)).toEqual(read(MINIMAL));
  expect(read(text.replace(/^# (?!key_file|port)(\w+ = )/gm, '$1'))).toEqual(read(MINIMAL));
});

test.each([
  ['[cache]\nsise = "1g"', /cache: "sise" is not a setting. The nearest is "size"/],
  ['[cache]\nsize = "big"', /cache.size: "big" is not a size/],
  ['[cache]\nsize = "1MiB"', /at least 2 segments/],
  ['[cache]\nlow_mark = 0.9', /below cache.high_mark/],
  ['[history]\nretention = 30', /history.retention: "30" is not a duration/],
  ['[cache', /varve.toml:4:\d+: /],
])('%j is refused with its cause', (text, cause) => {
  expect(() => read(MINIMAL + text)).toThrow(cause);
});

test('copies go to the pools in order, and one more to each mirror', () => {
  const config = read(`${MINIMAL}[archive]\ncopies = 2\npools = ["main", "spare"]\nmirrors = ["cloud"]`);
  expect(targetOf(config)).toEqual([['main', 'spare'], ['main', 'spare'], ['cloud']]);
});

test('a line past the limit is refused before its end has come', async () => {
  const endless = Readable.from(
    (function* () {
      for (;;) yield Buffer.alloc(100, 'x');
    })(),
  );
  await expect(linesOf(endless, 1000).next()).rejects.toThrow(/larger than the limit/);
});
