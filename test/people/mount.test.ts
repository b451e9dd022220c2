import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MAIN, mounted, start, until } from '../support/mount.js';
import { toml } from '../support/policy.js';
import { serveSamba } from './samba.js';

const nextSecond = () => sleep(1020 - (Date.now() % 1000));

test('through Samba a user sees earlier versions, offline files and usable names', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh(`
    mkdir -p team/closed; echo secret > team/closed/plan; echo salary > team/pay; echo gone > team/gone
    echo first > team/report.txt; echo cold > team/cold; echo hidden > team/marked
    chown nobody team team/report.txt team/cold team/marked`);
  await nextSecond();
  await v.sh('echo second > team/report.txt; rm team/gone; chmod 700 team/closed; chmod 600 team/pay');
  await v.client.call('snapshotCreate', { name: 'at-14:30' });
  const smb = await serveSamba({ mac: v.mnt, team: v.path('team') });
  await nextSecond();

  const info = await smb('team', 'allinfo report.txt');
  const copies = [...new Set(info.match(/^@GMT-\S+/gm))].sort();
  expect(copies.length, info).toBeGreaterThanOrEqual(2);
  const [then, last] = [copies.at(-2), copies.at(-1)];
  const got = await smb(
    'team',
    ...[`${then}/report.txt`, `${last}/report.txt`, `${then}/gone`].map((path) => `get ${path} -`),
  );
  expect(got).toMatch(/^first\nsecond\ngone\n/m);
  expect(await smb('mac', `get ${then}/team/report.txt -`)).toMatch(/^first$/m);
  for (const command of [
    `get ${then}/pay -`,
    `get ${then}/closed/plan -`,
    `ls ${then}/closed/*`,
    `put ${MAIN} ${then}/report.txt`,
  ]) {
    const refused = await smb('team', command);
    expect(refused, command).toMatch(/NT_STATUS_(ACCESS_DENIED|MEDIA_WRITE_PROTECTED|OBJECT_\w+_NOT_FOUND)/);
    expect(refused, command).not.toMatch(/secret|salary|^ +plan /m);
  }

  const listing = await smb('mac', 'ls .versions/team/report.txt/*', 'ls .snapshots/*', 'ls .at/*');
  const versions = listing.match(/\S+Z\.txt/g) ?? [];
  expect(versions, listing).toHaveLength(2);
  expect(listing).not.toContain('~');
  const instant = listing
    .match(/\S+\.\d\dZ(?= )/g)
    ?.sort()
    .at(-2);
  const paths = [
    `.versions/team/report.txt/${versions.sort()[0]}`,
    '.snapshots/at-14.30/team/report.txt',
    `.at/${instant}/team/gone`,
  ];
  expect(await smb('mac', ...paths.map((path) => `get ${path} -`))).toMatch(/^first\nsecond\ngone\n/m);
  const colons = expect.stringMatching(/T\d\d:\d\d:\d\d\.\d{6}Z$/);
  const forScripts = ['.at', '.snapshots', '.versions/team/report.txt'].map((path) => readdirSync(v.path(path)));
  expect(forScripts).toEqual([[], ['at-14:30'], [colons, colons]]);

  await smb('team', 'setmode marked +h');
  const stored = () => v.sh('getfattr -d -e hex team/marked team/cold');
  const before = await stored();
  expect(before).toContain('user.DOSATTRIB');
  await v.ok('migrate', v.path('team/cold'), v.path('team/marked'));
  const { library } = await v.status();
  const attributes = async (name: string) =>
    parseInt(/^attributes: .*\((\w+)\)/m.exec(await smb('team', 'ls', `allinfo ${name}`))![1]!, 16) & 0x1002;
  expect([await attributes('cold'), await attributes('marked'), await attributes('report.txt')]).toEqual([
    0x1000, 0x1002, 0,
  ]);
  expect((await v.status()).library).toMatchObject({ loads: library.loads, bytes_read: library.bytes_read });
  expect(await stored()).toBe(before);
  expect(await smb('team', 'get cold -')).toMatch(/^cold$/m);
  expect(await attributes('cold')).toBe(0);
});

test('a person undeletes, previews a restore, saves a pinned file, and reads it all at a terminal', async () => {
  const v = await mounted();
  const deep = 'thesis/chapters/the-one-about-everything/final-version.tex';
  await v.sh(`mkdir -p "$(dirname ${deep})"; echo text > ${deep}; ln -s chapters thesis/link; echo a > pinned
    cp -a thesis ../copy; varve pin pinned; sed -i s/a/b/ pinned; rm -rf thesis; fails test -e thesis`);
  expect(await v.json('state', v.path('pinned'))).toMatchObject([{ pinned: true }]);
  const plan = await v.json('undelete', v.path('thesis'), '--dry-run');
  expect(plan).toMatchObject({ files: 2, directories: 3, bytes: 5 });
  expect(await v.sh('ls; varve undelete thesis; diff -r thesis ../copy; rm -r thesis/chapters')).toBe(
    'pinned\nBrought back 2 files and 3 directories, 5 B.\n',
  );

  const atTerminal = (command: string) => {
    const env = { NODE: process.execPath, MAIN, TZ: 'Asia/Kolkata' };
    const line = `stty cols 80; varve() { "$NODE" "$MAIN" "$@"; }; ${command}`;
    return start('script', ['-qec', line, '/dev/null'], { env, cwd: v.mnt });
  };
  const rules = join(v.home, 'rules.toml');
  writeFileSync(rules, toml({ action: 'keep', where: "path ~ 'Thesis/**'", priority: 1 }, { action: 'archive' }));
  await v.sh('echo note > thesis/note');
  const commands = [
    'log . --deleted',
    'status .',
    `explain pinned --rules ${rules}`,
    `migrator . --dry-run --rules ${rules}`,
  ];
  const { stdout: screen } = await atTerminal(commands.map((words) => `varve ${words}`).join('; ')).done;
  expect(screen.split('\r\n').filter((line) => line.length > 80)).toEqual([]);
  expect(screen).not.toMatch(/\dZ/);
  expect(screen.replace(/\s+/g, ' ').match(/Letter case counts. Did you mean path ~ 'thesis\/\*\*'\?/g)).toHaveLength(
    2,
  );
  const deleted = [...screen.matchAll(/^(\S+\+05:30) +root +deleted +thesis\/chapters\/\r$/gm)].at(-1)![1]!;
  const restore = `varve restore thesis/chapters --at ${deleted}`;
  expect(await v.sh(`${restore} --dry-run; fails test -e ${deep}; ${restore} > /dev/null; cat ${deep}`)).toMatch(
    new RegExp(`created  ${deep}\nWould restore 1 file, 5 B.\ntext\n$`),
  );
  expect(
    await v.sh('varve log . --deleted; rm thesis/note; varve log . --deleted', { env: { TZ: 'Asia/Kolkata' } }),
  ).toMatch(/^\S+\.\d{6}Z +root +deleted +thesis\/note$/m);

  // `script` gives it a session of its own, and it outlives a hang-up, so it is ended by its id.
  const migrator = atTerminal(`echo $$; exec "$NODE" "$MAIN" migrator . --rules ${rules}`);
  await until(() => migrator.output.stdout.includes('\n'));
  try {
    await until(() => /\+05:30 Rule r1: archived \d files?, \d+ B\./.test(migrator.output.stdout));
  } finally {
    process.kill(parseInt(migrator.output.stdout));
  }
  expect(await migrator.done).toMatchObject({ code: 0, stdout: expect.not.stringContaining('{') });
  await v.check();
});
