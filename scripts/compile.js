// Strips the types from the source, file by file, into dist/. `npm run typecheck` checks them.
import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { transformSync } from 'rolldown/utils';
import { put } from './put.js';

const { include: layers, exclude, compilerOptions } = JSON.parse(readFileSync('tsconfig.json', 'utf8'));
const filesIn = (directory) => readdirSync(directory, { recursive: true }).map((name) => join(directory, name));

const isSource = (name) => /(?<!\.d)\.ts$/.test(name) && !exclude.some((folder) => name.startsWith(`${folder}/`));

const made = new Set();
for (const source of layers.flatMap(filesIn).filter(isSource)) {
  const { code, errors } = transformSync(source, readFileSync(source, 'utf8'), {
    target: compilerOptions.target.toLowerCase(),
    tsconfig: { compilerOptions },
  });
  if (errors.length > 0) throw new Error(errors.map(({ message }) => message).join('\n'));
  const path = join('dist', source.replace(/\.ts$/, '.js'));
  mkdirSync(dirname(path), { recursive: true });
  put(path, code);
  made.add(path);
}
// What a source that has gone left behind would be packed too.
const present = layers.flatMap((layer) => filesIn(join('dist', layer)));
for (const path of present) if (path.endsWith('.js') && !made.has(path)) rmSync(path);
