// Joins the compiled modules and their libraries into a few files in dist/bin, each with its bytecode. A command then
// starts in a fraction of the time.
import { Buffer } from 'node:buffer';
import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { build } from 'rolldown';
import { bytecodeFor, cachePathOf, compile, sealed } from '../dist/base/launch.js';
import { put } from './put.js';

const OUT = resolve('dist/bin');
/** The programs, each of which becomes dist/bin/NAME.js. They are CommonJS there, so none may await at its top level. */
const ENTRIES = [
  'cli/main',
  'cli/background',
  'cli/mount-helper',
  'daemon/adopt/reader-main',
  'hsm/archive/format/coder',
  'devices/s3/digester',
].map((name) => resolve(`dist/${name}.js`));
/** These find a native addon by their own place. */
const WITH_ADDONS = /^(better-sqlite3|koffi|@node-rs\/crc32|@mongodb-js\/zstd|msgpackr-extract)$/;

/** A module finds its child process beside itself: in dist/bin if that is an entry, and else where it was compiled to. */
const ownPlace = {
  name: 'own-place',
  intro: "const __urlOf = (place) => require('node:url').pathToFileURL(`${__dirname}/${place}`).href;",
  transform: {
    filter: { code: 'import.meta.url' },
    handler(code, id) {
      const place = ENTRIES.some((entry) => dirname(entry) === dirname(id)) ? basename(id) : relative(OUT, id);
      return code.replaceAll('import.meta.url', `__urlOf(${JSON.stringify(place)})`);
    },
  },
};

async function bundle(input, output) {
  const { output: chunks } = await build({
    write: false,
    input,
    platform: 'node',
    external: WITH_ADDONS,
    plugins: [ownPlace],
    output: { format: 'cjs', strict: true, dynamicImportInCjs: false, ...output },
  });
  return chunks;
}

/** The script of `varve web`'s page. It may use those parts of base/ that need nothing of Node. */
async function bundlePage() {
  const { output } = await build({
    write: false,
    input: 'web/page/main.tsx',
    platform: 'browser',
    tsconfig: 'web/page/tsconfig.json',
    external: /^node:/,
    treeshake: { moduleSideEffects: 'no-external' },
    output: { format: 'esm', minify: true },
  });
  const [chunk] = output;
  if (chunk.imports.length > 0) throw new Error(`The page needs ${chunk.imports.join(', ')}, which a browser lacks.`);
  return chunk;
}

/** The terms of every library that has code in the bundle. */
function licences(chunks) {
  const modules = chunks.flatMap(({ moduleIds }) => moduleIds);
  const homes = new Set(modules.flatMap((id) => /^.*\/node_modules\/(?:@[^/]+\/)?[^/]+/.exec(id) ?? []));
  const notices = [...homes].map((home) => {
    const { name, version, license } = JSON.parse(readFileSync(join(home, 'package.json'), 'utf8'));
    const files = readdirSync(home).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(home, file), 'utf8'))].join(
      '\n\n',
    );
  });
  return [...new Set(notices)].sort().join(`\n${'-'.repeat(80)}\n`);
}

function bytecodeOf(path, source) {
  // V8 compiles a function when it is first called, so the cache would hold almost nothing.
  setFlagsFromString('--no-lazy');
  const script = compile(path, source);
  // It takes a cache only under the flags that were set when that was written out.
  setFlagsFromString('--lazy');
  return script.createCachedData();
}

const chunks = await bundle(ENTRIES, { entryFileNames: '[name]-[hash].js' });
const [launcher] = await bundle('dist/base/launch.js');
const page = await bundlePage();
const styles = readdirSync('web/page/styles')
  .sort()
  .map((name) => readFileSync(join('web/page/styles', name), 'utf8'));

// In this order, so that no entry point names a file that is not there yet.
const files = new Map([
  ['package.json', '{ "type": "commonjs" }\n'],
  ['LICENSES.txt', licences([...chunks, page])],
  ['page.js', page.code],
  ['page.css', styles.join('\n')],
]);
for (const { fileName, code } of chunks) {
  const [path, source] = [join(OUT, fileName), Buffer.from(code.replace(/^#!.*/, ''))];
  files.set(fileName, source);
  files.set(cachePathOf(fileName), sealed(source, bytecodeFor(path, source) ?? bytecodeOf(path, source)));
}
for (const { name, fileName } of chunks.filter(({ isEntry }) => isEntry)) {
  files.set(`${name}.js`, `#!/usr/bin/env node\n${launcher.code}\nlaunch(__dirname + '/${fileName}');\n`);
}

mkdirSync(OUT, { recursive: true });
for (const [name, content] of files) put(join(OUT, name), content);
for (const name of readdirSync(OUT)) if (!files.has(name)) rmSync(join(OUT, name));
