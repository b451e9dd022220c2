// The rules of the source tree that ESLint cannot see, since it looks at one file at a time.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, test } from 'vitest';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const MOST_FILES_IN_A_FOLDER = 16;

const { include: layers } = JSON.parse(readFileSync(join(ROOT, 'tsconfig.json'), 'utf8')) as { include: string[] };
const sources = new Map(
  layers
    .flatMap((layer) => readdirSync(join(ROOT, layer), { recursive: true }).map((name) => join(layer, String(name))))
    .filter((path) => /\.tsx?$/.test(path))
    .map((path) => [path.replace(/\.tsx$/, '.ts'), readFileSync(join(ROOT, path), 'utf8')]),
);

/** Imports of types, exports from other files and dynamic imports all count. */
function importsOf(path: string, text: string): string[] {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => join(dirname(path), fileName.replace(/\.js$/, '.ts')));
}

function cyclesIn(files: ReadonlyMap<string, string>): string[] {
  const cycles: string[] = [];
  const done = new Set<string>();
  const visit = (path: string, trail: readonly string[]): void => {
    if (done.has(path)) return;
    if (trail.includes(path)) return void cycles.push([...trail.slice(trail.indexOf(path)), path].join(' > '));
    for (const imported of importsOf(path, files.get(path) ?? '')) visit(imported, [...trail, path]);
    done.add(path);
  };
  for (const path of files.keys()) visit(path, []);
  return cycles;
}

test('a cycle is found, also through types, exports and dynamic imports', () => {
  const files = new Map([
    ['a/x.ts', "import type { Y } from '../b/y.js';"],
    ['b/y.ts', "export * from './z.js';"],
    ['b/z.ts', "await import('../a/x.js');"],
  ]);
  expect(cyclesIn(files)).toEqual(['a/x.ts > b/y.ts > b/z.ts > a/x.ts']);
});

test('the source has no cycle of imports', () => {
  expect(sources.has('fs/vfs.ts')).toBe(true);
  expect(cyclesIn(sources)).toEqual([]);
});

test('each source file starts with a line on its job', () => {
  expect([...sources].flatMap(([path, text]) => (/^(#!.*\n)?\/\/ \S/.test(text) ? [] : path))).toEqual([]);
});

test('no source folder is crowded', () => {
  const counts = new Map<string, number>();
  for (const path of sources.keys()) counts.set(dirname(path), (counts.get(dirname(path)) ?? 0) + 1);
  expect([...counts].filter(([, count]) => count > MOST_FILES_IN_A_FOLDER)).toEqual([]);
});
