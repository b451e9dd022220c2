import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { parse } from 'smol-toml';
import { expect, test } from 'vitest';
import { checkSettings } from '../../daemon/config.js';
import { editSettings, type Edit } from '../../daemon/pools/settings-text.js';
import { configText } from '../../daemon/store/config-text.js';
import { requireApart, requireMounted } from '../../daemon/store/places.js';
import { scratch } from '../support/mount.js';

const LAYOUTS = [
  configText({ format: 1, pools: { main: { library: 'library' } } }),
  'format = 1\n[pools.main] # the first\nlibrary = "a" # why\n# about the log\n[log]\nlevel = "info"',
  'format = 1\narchive.mirrors = [ # which\n  "x", # the old one\n]\npools.main.library = \'a # b\' # dotted\n',
  'format = 1\n[archive]\nmirrors = [ # my mirrors\n  # none yet\n]\n[pools.main]\nlibrary = "a"\n',
  'format = 1\narchive = { copies = 2 } # inline\npools = { main = { library = "a" } } # too\n',
  'format = 1\n\n[pools]\n"main" = { library = "a" } # mixed\n\n  [ archive ] # empty\n',
];
const commentsOf = (text: string) =>
  [...text.replace("'a # b'", '').matchAll(/(?:^|\s)(# .*)/gm)].map(([, comment]) => comment).sort();

test('any run of changes to the pools means what was asked, and keeps every comment, in any layout', () => {
  const name = fc.constantFrom('main', 'usb-a', 'B_2');
  const edit = fc.oneof(
    fc.array(name).map((value) => ({ path: ['archive', 'mirrors'], value })),
    fc.array(name).map((value) => ({ path: ['archive', 'pools'], value })),
    name.map((pool) => ({ path: ['pools', pool] })),
    fc.tuple(name, fc.constantFrom(true, undefined)).map(([pool, value]) => ({ path: ['pools', pool, 'away'], value })),
    fc
      .tuple(name, fc.constantFrom('file:///a "b"\\c', 'x\n[log]', 'é$&'))
      .map(([pool, library]) => ({ path: ['pools', pool], value: { library, size: undefined } })),
  );
  fc.assert(
    fc.property(fc.constantFrom(...LAYOUTS), fc.array(edit, { maxLength: 6 }), (layout, edits: Edit[]) => {
      let text = layout;
      const at = (path: readonly string[]) =>
        path.reduce<unknown>((table, key) => (table as Record<string, unknown> | undefined)?.[key], parse(text));
      for (const some of edits) {
        // A pool is made only where there is none, and marked only where there is one.
        const exists = at(some.path.slice(0, 2)) !== undefined;
        if (some.path[0] === 'pools' && (some.path.length === 3 ? !exists : exists && some.value)) continue;
        text = editSettings(text, [some]);
        expect(at(some.path)).toEqual(some.value);
      }
      expect(commentsOf(text)).toEqual(commentsOf(layout));
    }),
    { seed: 16, numRuns: 600 },
  );
});

test('a bucket is the same place under another name of its server', () => {
  const at = (library: string, endpoint: string) => ({ library, endpoint });
  const withPool = (x: object) =>
    checkSettings({ format: 1, pools: { main: at('s3://b/v', 'http://127.0.0.1'), x } }, 'settings');
  expect(() => requireApart('/store', withPool(at('s3://b/v/', 'http://localhost')), 'x')).toThrow(
    'a place of its own',
  );
  expect(() => requireApart('/store', withPool(at('s3://b/v2', 'http://127.0.0.1')), 'x')).not.toThrow();
});

test('a share that fstab names must be mounted', () => {
  const home = scratch();
  const fstab = join(home, 'fstab');
  writeFileSync(
    fstab,
    `# nas:/x ${home}/other nfs\n/dev/a / ext4\nproc /proc proc\n//nas/lab ${home}/my\\040nas/ cifs\n`,
  );
  expect(() => requireMounted(`${home}/my nas/varve`, fstab)).toThrow(`names ${home}/my nas, but nothing is mounted`);
  for (const fit of [`${home}/other/varve`, `${home}/my nas2`, '/proc/x'])
    expect(() => requireMounted(fit, fstab)).not.toThrow();
});
