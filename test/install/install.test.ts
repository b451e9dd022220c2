// Real installs outside the checkout, with one shortcut: compiling SQLite takes minutes, and git would do it twice.
// So npm is given a shell that answers better-sqlite3's install script with the addon that the checkout has built.
// All other scripts run as they are.
import { cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { DRIVERS, PROJECT, run, scratch, start, storeAt, succeed } from '../support/mount.js';
import { inMountNamespace } from '../support/namespace.js';
import { strictly } from '../support/shell.js';
import { listening } from '../web/site.js';

const ADDON = 'build/Release/better_sqlite3.node';
const SHELL = `#!/bin/sh
if [ "$npm_package_name" = better-sqlite3 ] && [ "$npm_lifecycle_event" = install ]; then
  exec install -D "$BUILT_ADDON" ${ADDON}
fi
exec sh "$@"
`;
const SOURCES = 'LICENSE README.md package.json package-lock.json tsconfig.json .gitignore scripts samba systemd udev';
const LAYERS = 'cli web simulator migrator daemon fs hsm devices base';
const INSTALL_LIMIT_MS = 400_000;

function workshop() {
  const home = scratch();
  const [source, prefix] = [join(home, 'source'), join(home, 'prefix')];
  mkdirSync(source);
  for (const name of `${SOURCES} ${LAYERS}`.split(' ')) {
    if (existsSync(join(PROJECT, name))) cpSync(join(PROJECT, name), join(source, name), { recursive: true });
  }
  writeFileSync(join(home, 'shell'), SHELL, { mode: 0o755 });
  const env = {
    npm_config_script_shell: join(home, 'shell'),
    NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS,
    npm_config_audit: 'false',
    npm_config_fund: 'false',
    npm_config_prefer_offline: 'true',
    BUILT_ADDON: join(PROJECT, 'node_modules/better-sqlite3', ADDON),
    PREFIX_DIRECTORY: prefix,
  };
  const sh = (script: string) =>
    succeed(run('bash', strictly(script), { cwd: source, env, timeoutMs: INSTALL_LIMIT_MS }));
  return { home, prefix, sh };
}

async function doesTheMainJob(home: string, varve: string) {
  for (const driver of DRIVERS) {
    const { sh } = storeAt(join(home, driver), join(home, `${driver}-mnt`), { env: { VARVE: varve, DRIVER: driver } });
    const output = await sh(`cd /; head -c 20M /dev/urandom > "$STORE.original"
      "$VARVE" init "$STORE"; "$VARVE" mount "$STORE" "$MNT" --background --driver $DRIVER
      cp "$STORE.original" "$MNT/file"; then=$(date +@%s.%N); echo later >> "$MNT/file"
      "$VARVE" migrate "$MNT"; "$VARVE" migrator "$MNT" --once; "$VARVE" unmount "$MNT"
      "$VARVE" mount "$STORE" "$MNT" --background --driver $DRIVER; "$VARVE" state "$MNT"
      cmp "$STORE.original" "$MNT/.at/$then/file"; tail -c 6 "$MNT/file"; "$VARVE" unmount "$MNT"`);
    expect(output).toMatch(/\nreleased .*\nlater\n$/);
  }
}

async function servesThePage(home: string, varve: string) {
  const { store, mnt } = storeAt(join(home, 'kernel'), join(home, 'kernel-mnt'));
  await succeed(run(varve, ['mount', store, mnt, '--background']));
  const web = await listening(start(varve, ['web', mnt]));
  const page = await (await fetch(web.url)).text();
  const assets = [...page.matchAll(/(?:src|href)="(.+?)"/g)].map(([, path]) => fetch(new URL(path, web.url)));
  expect((await Promise.all(assets)).map(({ status }) => status)).toEqual([200, 200, 200]);
  expect((await web.call('listing', { path: '' })).entries).toMatchObject([{ name: 'file' }]);
  await succeed(run(varve, ['unmount', mnt]));
}

function holdsOnlyWhatRuns(directory: string) {
  const own = readdirSync(directory).filter((name) => name !== 'node_modules' && name !== 'README.md');
  expect(own.sort()).toEqual(['LICENSE', 'dist', 'package.json', 'samba', 'systemd', 'udev']);
  const built = readdirSync(join(directory, 'dist'), { recursive: true, encoding: 'utf8' });
  const others = built.filter((name) => /\.(?!js$|cache$)\w+$|(demo|start)\.js$/.test(name));
  expect(others.sort()).toEqual(['bin/LICENSES.txt', 'bin/package.json', 'bin/page.css', 'varve.1']);
  expect(built).toContainEqual(expect.stringMatching(/^bin\/main-.*\.cache$/));
}

it('is installed from npm pack, and mounts through its helper', { timeout: INSTALL_LIMIT_MS }, async () => {
  const { home, prefix, sh } = workshop();
  await sh('npm install --global --prefix "$PREFIX_DIRECTORY" "./$(npm pack --silent)"; rm -r "$PWD"');
  holdsOnlyWhatRuns(join(prefix, 'lib/node_modules/varve'));
  await doesTheMainJob(home, join(prefix, 'bin/varve'));
  await servesThePage(home, join(prefix, 'bin/varve'));

  const made = { home, store: join(home, 'kernel'), mnt: join(home, 'kernel-mnt') };
  const script = 'mount -t fuse.varve "$STORE" "$MNT"; tail -c 6 "$MNT/file"; umount "$MNT"';
  expect(await inMountNamespace(made, script, join(prefix, 'bin/mount.fuse.varve'))).toBe('later\n');
});

it('is installed from a git URL', { timeout: INSTALL_LIMIT_MS }, async () => {
  const { home, prefix, sh } = workshop();
  await sh(`git init -q; git add .; git -c user.name=Test -c user.email=test@example.invalid commit -qm Source
    url=git+file://$PWD; mkdir "$PREFIX_DIRECTORY"; cd "$PREFIX_DIRECTORY"; npm install --prefix . "$url"; rm -rf "$OLDPWD"`);
  holdsOnlyWhatRuns(join(prefix, 'node_modules/varve'));
  await doesTheMainJob(home, join(prefix, 'node_modules/.bin/varve'));
  await servesThePage(home, join(prefix, 'node_modules/.bin/varve'));
});
