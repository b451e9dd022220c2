// Joins the compiled modules that the commands run into a few files in dist/bin, which nearly halves their start.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { isAbsolute, join, relative, resolve } from 'node:path';
import { build } from 'rolldown';

const OUT = resolve('dist/bin');

const { output } = await build({
  write: false,
  input: ['main', 'background', 'mount-helper'].map((name) => `dist/cli/${name}.js`),
  platform: 'node',
  external: (id) => !id.startsWith('.') && !isAbsolute(id),
  plugins: [
    {
      // A module finds its child process beside the place where it was compiled to. Those of cli/ are in dist/bin too.
      name: 'own-place',
      transform: (code, id) =>
        id.startsWith(resolve('dist/cli'))
          ? undefined
          : code.replaceAll('import.meta.url', `new URL(${JSON.stringify(relative(OUT, id))}, import.meta.url).href`),
    },
  ],
  output: { format: 'esm' },
});

// What has not changed is left alone, as a command may be starting from it.
mkdirSync(OUT, { recursive: true });
for (const { fileName, code } of output) {
  const path = join(OUT, fileName);
  if (!existsSync(path) || readFileSync(path, 'utf8') !== code) writeFileSync(path, code);
}
for (const name of readdirSync(OUT)) if (!output.some(({ fileName }) => fileName === name)) rmSync(join(OUT, name));
