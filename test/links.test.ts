// Whatever points into the manual must lead somewhere.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { headingsOf, pageText, proseOf } from './support/manual.js';
import { PROJECT } from './support/mount.js';

const filesIn = (folder: string, pattern: RegExp) =>
  readdirSync(join(PROJECT, folder), { recursive: true })
    .map((name) => join(folder, String(name)))
    .filter((path) => pattern.test(path));

const PAGES = filesIn('docs', /\.md$/);

/** Relative links and images, as paths from the project's root. */
function linksOf(page: string): string[] {
  return [...proseOf(pageText(page)).matchAll(/\]\((?!https?:)([^)]+)\)|<img src="([^"]+)"/g)]
    .map(([, link, image]) => link ?? image)
    .map((link) => (link.startsWith('#') ? page + link : join(dirname(page), link)));
}

function exists(place: string): boolean {
  const [path, anchor] = place.split('#');
  if (!existsSync(join(PROJECT, path))) return false;
  return !anchor || headingsOf(pageText(path)).some((heading) => heading.anchor === anchor);
}

test('a missing page or section is noticed', () => {
  const places = ['docs/reference.md#varvetoml', 'docs/reference.md#nothing', 'docs/nothing'];
  expect(places.map(exists)).toEqual([true, false, false]);
});

test('every link of the manual leads to a file, and to a section of it', () => {
  const links = ['README.md', 'CONTRIBUTING.md', ...PAGES].flatMap((page) => linksOf(page).map((to) => ({ page, to })));
  expect(links.length).toBeGreaterThan(100);
  expect(links.filter(({ to }) => !exists(to))).toEqual([]);
});

test('the index lists every page', () => {
  const listed = linksOf('docs/README.md');
  expect(PAGES.filter((page) => !listed.includes(page))).toEqual(['docs/README.md']);
});

test('every page that the code names exists', () => {
  const { include } = JSON.parse(readFileSync(join(PROJECT, 'tsconfig.json'), 'utf8')) as { include: string[] };
  const mentions = [...include, 'test', 'scripts', 'systemd', 'samba', 'udev']
    .flatMap((folder) => filesIn(folder, /\.(tsx?|js|sh|service|timer|conf|rules)$/))
    .flatMap((file) => [...pageText(file).matchAll(/\bdocs\/[\w/-]+\.md/g)].map(([to]) => ({ file, to })));
  expect(mentions.length).toBeGreaterThan(10);
  expect(mentions.filter(({ to }) => !exists(to))).toEqual([]);
});
