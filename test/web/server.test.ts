// `varve web` over HTTP. VARVE_WEB_ENTRIES sets the size of the large directory, and VARVE_WEB_SEEDS how many random
// histories are compared with the mount.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import type { ClientRequest } from 'node:http';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { codeOf } from '../../base/errors.js';
import type { Change } from '../../fs/history/change-log.js';
import type { Question } from '../../web/api.js';
import { Random } from '../sim/random.js';
import { instant, makeStore, mounted, until, varve } from '../support/mount.js';
import { ANN, HOSTILE_NAMES, HOSTILE_TEXT, pathIn, serving, servingAnn, type Site } from './site.js';

const ENTRIES = Number(process.env.VARVE_WEB_ENTRIES ?? 5100);
const SEEDS = Number(process.env.VARVE_WEB_SEEDS ?? 3);

const namesOf = async (web: Site, question: Question<'listing'>) =>
  (await web.call('listing', question)).entries.map(({ name, deleted }) => (deleted ? `(${name})` : name));

test('it answers only its own page, with its token, and within bounds', async () => {
  const v = await mounted();
  await v.sh('mkdir sub; echo kept > sub/f; ln -s "$STORE" store; ln -s sub/f link; mkfifo fifo');
  const web = await serving(v, 'sub');
  const { port, token } = web;
  expect(web.output.stdout).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\?token=[\da-f]{48}\n$/);
  const listeners = ['tcp', 'tcp6'].flatMap((table) => [
    ...fs.readFileSync(`/proc/net/${table}`, 'latin1').matchAll(/ (\w+):(\w{4}) \w+:0000 0A /g),
  ]);
  expect(listeners.flatMap(([, address, hex]) => (parseInt(hex, 16) === Number(port) ? address : []))).toEqual([
    '0100007F',
  ]);

  const page = await web.send(`/?token=${token}`);
  expect(page).toMatchObject({ status: 200, text: expect.stringContaining('&quot;path&quot;:&quot;sub&quot;') });
  expect(page.headers).not.toHaveProperty('set-cookie');
  for (const { headers } of [page, await web.send('/')]) {
    expect(headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';(?!.*unsafe)/);
    expect(headers).toMatchObject({ 'referrer-policy': 'no-referrer', 'x-content-type-options': 'nosniff' });
  }

  const statusOf = async (path: string, headers = {}, method = 'GET') =>
    (await web.send(path, { headers, method })).status;
  for (const path of ['/', '/page.js', '/?token=', `/?token=${token}0`, `/?token=${token.slice(1)}`, '/api/status']) {
    expect(await statusOf(path), path).toBe(401);
  }
  expect((await web.post('status', {}, { authorization: 'Bearer wrong' })).status).toBe(401);
  const strangers = [
    ...['other.invalid', `other.invalid:${port}`, '127.0.0.1', `127.0.0.1.other.invalid:${port}`].map((host) => ({
      host,
    })),
    ...['null', 'http://other.invalid', `http://127.0.0.1:${Number(port) + 1}`].map((origin) => ({ origin })),
    ...['cross-site', 'same-site'].map((site) => ({ 'sec-fetch-site': site })),
  ];
  for (const headers of strangers) {
    const statuses = [await statusOf(`/?token=${token}`, headers), (await web.post('status', {}, headers)).status];
    expect(statuses, JSON.stringify(headers)).toEqual([403, 403]);
  }
  expect(await statusOf(`/?token=${token}`, { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' })).toBe(
    200,
  );
  expect((await web.post('status', {}, { host: `localhost:${port}`, origin: `http://localhost:${port}` })).status).toBe(
    200,
  );
  expect(await statusOf(`/api/recall?token=${token}`)).toBe(405);
  expect(await statusOf(`/?token=${token}`, {}, 'DELETE')).toBe(405);
  expect(await statusOf(`/../package.json?token=${token}`)).toBe(404);
  expect(await statusOf(`/?token=${token}&${'a'.repeat(20_000)}`)).toBe(431);
  expect(await statusOf('/download/guess')).toBe(403);

  const large = { where: 'a'.repeat(70_000) };
  const refusals: [status: number, name: string, question: unknown, headers?: Record<string, string>][] = [
    [404, 'unmount', {}],
    [404, 'constructor', {}],
    [415, 'status', {}, { 'content-type': 'text/plain' }],
    [413, 'search', large],
    [413, 'search', large, { 'transfer-encoding': 'chunked' }],
    [400, 'status', undefined],
    [400, 'listing', { path: '', limit: 1e6 }],
    [400, 'activity', { path: '', spans: 1e6 }],
    [400, 'listing', { path: '', at: 'no time' }],
    [400, 'search', { path: '', where: 'size >' }],
    ...['..', 'sub/../..', '/sub', '.at/now', 'a\0', '\u20ac'].map((path): [number, string, unknown] => [
      400,
      'download',
      { path },
    ]),
    ...['store/varve.toml', 'link', 'fifo', 'sub', 'absent'].map((path): [number, string, unknown] => [
      422,
      'download',
      { path },
    ]),
    [422, 'listing', { path: 'store' }],
  ];
  for (const [status, ...asked] of refusals)
    expect((await web.post(...asked)).status, JSON.stringify(asked).slice(0, 80)).toBe(status);

  const taken = await varve('web', v.mnt, '--port', port);
  expect(taken).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining(`port ${port}: it is in use`) });
  expect(await varve('web', v.mnt, '--port', '65536')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('0 to 65535'),
  });

  // It outlasts the mount, and holds neither that nor the next one busy.
  const at = await instant();
  await v.sh('rm sub/f');
  await v.unmount();
  await expect(web.call('listing', { path: '' })).rejects.toThrow(/^503 The store is not mounted/);
  await v.mount('--read-only');
  expect(await web.call('outlook', {})).toEqual({ admin: true, readOnly: true, paused: false });
  expect((await web.download({ path: 'sub/f', at })).text).toBe('kept\n');
  await expect(web.restore({ path: 'sub/f', at })).rejects.toThrow(/read-only/);
  web.child.kill('SIGINT');
  expect(await web.done).toMatchObject({ code: 0, stderr: '' });
});

test('any name is downloaded and restored, and only what is agreed to loads a cartridge', async () => {
  const v = await mounted();
  const web = await serving(v, '.', '--json');
  for (const [name] of HOSTILE_NAMES) fs.writeFileSync(pathIn(v, name), HOSTILE_TEXT);
  const at = await instant();
  for (const [name] of HOSTILE_NAMES) fs.unlinkSync(pathIn(v, name));
  expect(await namesOf(web, { path: '' })).toEqual(
    HOSTILE_NAMES.map(([name]) => name)
      .sort()
      .map((name) => `(${name})`),
  );
  for (const [path] of HOSTILE_NAMES) {
    expect(await web.download({ path, at })).toMatchObject({
      text: HOSTILE_TEXT,
      headers: {
        'content-type': 'application/octet-stream',
        'content-disposition': expect.stringMatching(/^attachment; filename="[\w. -]+"; filename\*=UTF-8''[\w.%!~-]+$/),
        'content-security-policy': expect.stringMatching(/^sandbox;/),
        'x-content-type-options': 'nosniff',
      },
    });
    await web.restore({ path, at });
    expect(fs.readFileSync(pathIn(v, path), 'utf8')).toBe(HOSTILE_TEXT);
  }
  const { url } = await web.call('download', { path: '__proto__' });
  expect([(await web.send(url!)).status, (await web.send(url!)).status]).toEqual([200, 403]);

  // A restore does what was shown, or nothing.
  await v.sh('mkdir d; echo one > d/a; touch empty');
  const tree = { path: 'd', at: await instant() };
  await v.sh('echo two > d/a');
  const { seal, counts } = await web.call('planRestore', tree);
  expect(counts).toMatchObject({ changed: 1, deleted: 0 });
  await v.sh('echo new > d/b');
  await expect(web.call('restore', { ...tree, seal })).rejects.toThrow(/^409 /);
  await v.sh('test -e d/b; rm -r d');
  expect(await namesOf(web, { path: 'd' })).toEqual(['(a)', '(b)']);
  await web.restore({ path: 'd' });
  expect(await v.sh('cat d/*')).toBe('two\nnew\n');
  expect((await web.download({ path: 'empty' })).text).toBe('');

  // Even a file that would be replaced anyway must be as it was when the question was asked.
  for (const change of ['echo again > d/a', 'chmod 640 d/a', 'echo other > t; mv t d/a']) {
    const { seal } = await web.call('planRestore', tree);
    await v.sh(change);
    await expect(web.call('restore', { ...tree, seal }), change).rejects.toThrow(/^409 /);
  }
  await v.sh('echo two > d/a');

  // A version comes back as it last stood, and an instant as it was, with a warning.
  await v.sh(`echo pw1 > key; chmod 600 key; chown ${ANN} key; echo pw2 > key; chmod 400 key; echo oops > key`);
  const first = { path: 'key', at: (await web.call('versions', { path: 'key' })).versions.at(-1)!.time };
  expect((await web.call('planRestore', first)).regrants).toMatchObject([
    { now: { mode: 0o400 }, then: { mode: 0o644, owner: 'root:root' }, aclDiffers: false },
  ]);
  for (const label of ['old', 'old', undefined]) await web.restore({ ...first, isVersion: true, label });
  expect(await v.sh(`cat key; stat -c '%a %u' key 'key (old)' 'key (old, 2)'`)).toBe(
    `pw1\n${`600 ${ANN}\n`.repeat(3)}`,
  );
  const plain = { path: 'key', at: await instant() };
  await v.sh('setfacl -m u:2002:- key');
  expect((await web.call('planRestore', plain)).regrants).toMatchObject([{ aclDiffers: true }]);

  // A writer is warned of. It may go on writing until the yes, and what it wrote is then a version.
  const unopened = await web.call('planRestore', plain);
  const writer = fs.openSync(v.path('key'), 'r+');
  try {
    await expect(web.call('restore', { ...plain, seal: unopened.seal })).rejects.toThrow(/^409 /);
    const warned = await web.call('planRestore', plain);
    expect([unopened.cutOff, warned.cutOff]).toEqual([0, 1]);
    fs.writeSync(writer, 'unclosed');
    await web.call('restore', { ...plain, seal: warned.seal });
  } finally {
    fs.closeSync(writer);
  }
  const { versions } = await web.call('versions', { path: 'key' });
  expect((await web.download({ path: 'key', at: versions[1].time })).text).toBe('unclosed');

  const spellings: string[] = [];
  for (const bytes of ['caf\xe9 \xc3\xa9', 'caf\xc3\xa9 \xc3\xa9']) {
    fs.writeFileSync(v.path('menu'), bytes, 'latin1');
    spellings.push(await instant());
  }
  expect(await web.call('texts', { path: 'menu', at: spellings })).toMatchObject({
    texts: [{ text: 'caf\udce9 é' }, { text: 'café é' }],
    isSame: false,
  });

  const data = randomBytes(3 * 2 ** 20 + 17);
  fs.writeFileSync(v.path('large'), data);
  const ticket = (await web.call('download', { path: 'large' })).url!;
  await v.client.call('move', { action: 'migrate', paths: [''] });
  await v.remount();
  const { library: before } = await v.status();
  expect(await web.send(ticket)).toMatchObject({ status: 422, text: expect.stringContaining('only in the archive') });
  const { needs } = await web.call('download', { path: 'large' });
  expect(needs).toMatchObject([{ archivedBytes: data.length, tapes: [expect.any(String)], away: [] }]);
  expect(await web.call('texts', { path: 'd/a', at: [tree.at, 'now'] })).toMatchObject({ needs: { length: 2 } });
  await expect(web.call('texts', { path: 'large', at: ['now', 'now'] })).rejects.toThrow(/^413 /);
  expect(await web.call('planRecall', { path: 'd' })).toMatchObject({ files: 2, away: [] });
  expect((await web.call('search', { path: 'd', where: 'state = released' })).rows).toHaveLength(2);
  expect((await v.status()).library).toMatchObject({ loads: before.loads, bytes_read: before.bytes_read });

  const labels = [...needs![0].tapes];
  await v.client.call('libraryMove', { labels, exported: true });
  expect(await web.call('download', { path: 'large', confirmed: true })).toMatchObject({ needs: [{ away: labels }] });
  const leftBy = async (question: Question<'recall'>) => {
    const asked = { ...question, ...(await web.call('recall', question)) };
    await until(async () => (await web.call('leftToRecall', asked)) !== null);
    return web.call('leftToRecall', asked);
  };
  expect(await leftBy({ path: 'large' })).toMatchObject({ files: 1, away: labels });
  await v.client.call('libraryMove', { labels, exported: false });

  // Downloads that wait for a drive hold up nothing else, and their requests go when they do.
  await v.client.call('libraryPause', { paused: true });
  expect(await web.call('outlook', {})).toMatchObject({ paused: true });
  const waiting: ClientRequest[] = [];
  for (let count = 0; count < 3; count++) {
    const request = web.open((await web.call('download', { path: 'large', confirmed: true })).url!);
    await once(request, 'response');
    waiting.push(request);
  }
  const isWanted = async () => (await web.call('queue', {})).requests.some(({ program }) => program === 'varve web');
  await until(isWanted);
  await expect(web.call('download', { path: 'empty' })).rejects.toThrow(/^429 /);
  expect(await namesOf(web, { path: 'd' })).toEqual(['a', 'b']);
  for (const request of waiting) request.destroy();
  await until(async () => !(await isWanted()));
  const { job } = await web.call('recall', { path: 'd/a', at: tree.at });
  expect(await web.call('leftToRecall', { path: 'd/a', at: tree.at, job })).toBeNull();
  await web.call('cancel', { job });
  await v.client.call('libraryPause', { paused: false });
  expect((await web.download({ path: 'large', confirmed: true })).bytes.equals(data)).toBe(true);
  const { texts } = await web.call('texts', { path: 'd/a', at: [tree.at, 'now'], confirmed: true });
  expect(texts).toMatchObject([{ text: 'one\n' }, { text: 'two\n' }]);
  expect(await leftBy({ path: 'key' })).toMatchObject({ files: 0, failed: 0 });
  web.child.kill('SIGTERM');
  expect(await web.done).toMatchObject({ code: 0, stderr: '' });
});

test('an ordinary user gets their own files, and nothing of the admin or of another', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh(`mkdir -m 700 ann bob; echo mine > ann/f; echo cold > ann/cold; chown -R ${ANN} ann
    echo secret > bob/plans; echo secret > bob/gone; (umask 77; echo secret > locked)`);
  const at = await instant();
  await v.sh('rm ann/f bob/gone; varve migrate ann/cold');
  await v.client.call('libraryPause', { paused: true });
  const web = await servingAnn(v);
  expect(await web.call('outlook', {})).toEqual({ admin: false, readOnly: false, paused: false });
  for (const name of ['status', 'pools', 'shelf'] as const)
    await expect(web.call(name, {})).rejects.toThrow(/Only root/);
  for (const when of [at, undefined]) {
    const answers: string[][] = [];
    for (const path of ['bob/plans', 'bob/gone', 'bob/never']) {
      const question = { path, at: when, spans: 1, which: 'latest', isVersion: true };
      const asked = ['entry', 'listing', 'download', 'versions', 'changes', 'planRestore'].map((name) =>
        web.post(name, question),
      );
      answers.push((await Promise.all(asked)).map(({ text }) => text.replaceAll(path, '')));
    }
    expect(answers).toEqual([answers[2], answers[2], answers[2]]);
    await expect(web.call('listing', { path: 'bob', at: when })).rejects.toThrow(/may not list/);
    await expect(web.call('download', { path: 'locked', at: when })).rejects.toThrow(/may not read/);
  }
  const everything = [
    await web.call('changes', { path: '', which: 'latest', limit: 100 }),
    await web.call('search', { path: '', where: 'true', at }),
  ];
  for (const answer of everything) expect(JSON.stringify(answer)).toMatch(/^(?!.*bob\/).*ann\/f/);
  expect((await web.call('activity', { path: '', spans: 1 })).bars).toMatchObject([{ deleted: 1 }]);
  await expect(web.restore({ path: 'locked', at, label: 'copy' })).rejects.toThrow(/^422 /);
  await web.restore({ path: 'ann/f', at });
  expect((await web.download({ path: 'ann/f' })).text).toBe('mine\n');
  const open = fs.openSync(v.path('ann/f'), 'r+');
  fs.writeSync(open, 'MI');
  await web.restore({ path: 'ann/f', at, isVersion: true }).finally(() => fs.closeSync(open));
  expect(await v.sh('cat .versions/ann/f/2*')).toBe('mine\nmine\nMIne\nmine\n');

  await v.sh(`sed -i '/^refuse_users/d; /^\\[recalls]/a refuse_users = [${ANN}]' "$STORE/varve.toml"`);
  await v.client.call('reload', {});
  await expect(web.download({ path: 'ann/cold', confirmed: true })).rejects.toThrow(/refuses you a recall/);
  await v.kill();
  await expect(web.call('listing', { path: '' })).rejects.toThrow(/^503 /);

  // Another store in the same place is not the one that she opened. Her server has a mount namespace of its own.
  const there = (command: string) => v.sh(`nsenter -m -t ${web.child.pid} ${command}`);
  const statusWith = async (store: string) => {
    await there(`"$NODE" "$MAIN" mount ${store} "$MNT" --background --allow-other`);
    return (await web.post('listing', { path: '' }).finally(() => there('"$NODE" "$MAIN" unmount "$MNT"'))).status;
  };
  expect([await statusWith((await makeStore()).store), await statusWith(v.store)]).toEqual([503, 200]);
});

test('listings, versions and the timeline agree with the mount and its log', { timeout: SEEDS * 60_000 }, async () => {
  const v = await mounted();
  const web = await serving(v, '.');
  for (let seed = 1; seed <= SEEDS; seed++) {
    const [random, top] = [new Random(seed), `s${seed}`];
    const somePath = () => join(top, ...Array.from({ length: 1 + random.below(2) }, () => random.pick([...'abcde'])));
    const actions = [
      (path: string) => fs.appendFileSync(path, 'x'),
      (path: string) => fs.writeFileSync(path, 'y'),
      (path: string) => fs.mkdirSync(path),
      (path: string) => fs.mkdirSync(dirname(path)),
      (path: string) => fs.chmodSync(path, 0o700 + random.below(8)),
      (path: string) => fs.rmSync(path, { recursive: true }),
      (path: string) => fs.renameSync(path, v.path(somePath())),
      (path: string) => fs.linkSync(path, v.path(somePath())),
    ];
    fs.mkdirSync(v.path(top));
    const instants: string[] = [];
    for (let step = 1; step <= 200; step++) {
      try {
        random.pick(actions)(v.path(somePath()));
      } catch (error) {
        if (!/^E(NOENT|EXIST|NOTDIR|ISDIR|NOTEMPTY|INVAL|PERM)$/.test(codeOf(error) ?? '')) throw error;
      }
      if (step % 50 === 0) instants.push(await instant());
    }
    for (const at of instants) {
      const pages: string[] = [];
      for (let from: string | null = ''; from !== null;) {
        const { entries, next, hasEarlier } = await web.call('listing', {
          path: top,
          at,
          from,
          limit: 2,
          deleted: false,
        });
        expect(hasEarlier).toBe(pages.length > 0);
        pages.push(...entries.map(({ name }) => name));
        from = next;
      }
      expect(pages, `seed ${seed}`).toEqual(fs.readdirSync(v.path('.at', at, top)).sort());
    }
    for (const path of [top, somePath(), somePath(), somePath()]) {
      if (!fs.existsSync(v.path('.versions', path))) continue;
      const outline = (changes: Change[]) => changes.map(({ kind, path, from }) => [kind, path, from]);
      const logged: Change[] = [];
      await v.client.call('log', { path }, { onEvent: (rows) => logged.push(...rows) });
      const { changes } = await web.call('changes', { path, which: 'latest', limit: 500 });
      const { bars } = await web.call('activity', { path, spans: 7 });
      const counted = bars.reduce((sum, bar) => sum + bar.created + bar.changed + bar.renamed + bar.deleted, 0);
      // The log also has the renames of directories above that did not hold the path at the time.
      const isAbove = ({ kind, path: to, from }: Change) =>
        kind === 'renamed' && [to, from].some((some) => path.startsWith(`${some}/`));
      const own = (all: Change[]) => outline(all.filter((change) => !isAbove(change)));
      expect(own(changes.toReversed()), `seed ${seed}, ${path}`).toEqual(own(logged));
      expect(counted).toBe(changes.length);

      const times: string[] = [];
      for (let untilUs: number | null | undefined; untilUs !== null;) {
        const { versions, nextUs } = await web.call('versions', { path, untilUs, limit: 2 });
        times.unshift(...versions.flatMap(({ kind, time }) => (kind === 'version' ? time : [])).reverse());
        untilUs = nextUs;
      }
      expect(times, `seed ${seed}, ${path}`).toEqual(
        fs.readdirSync(v.path('.versions', path)).filter((name) => name.length > 1),
      );
    }
  }
});

test(`a directory of ${ENTRIES} entries is paged, now and in the past`, { timeout: ENTRIES * 30 }, async () => {
  const v = await mounted();
  const web = await serving(v, '.');
  const nameOf = (index: number) => `f${String(index).padStart(7, '0')}`;
  const run = (from: number, count: number) => Array.from({ length: count }, (_, index) => nameOf(from + index));
  await v.sh('mkdir many; touch many/last');
  const before = await instant();
  for (let index = 0; index < ENTRIES; index++) fs.closeSync(fs.openSync(v.path('many', nameOf(index)), 'w'));
  const full = await instant();
  const half = ENTRIES / 2;
  for (let index = 0; index < half; index++) fs.unlinkSync(v.path('many', nameOf(index)));

  const path = 'many';
  expect(await namesOf(web, { path, at: before })).toEqual(['last']);
  expect(await namesOf(web, { path, at: full })).toEqual(run(0, 100));
  expect(await namesOf(web, { path, deleted: false })).toEqual(run(half, 100));
  expect(await namesOf(web, { path, from: nameOf(half - 1), limit: 2 })).toEqual([
    `(${nameOf(half - 1)})`,
    nameOf(half),
  ]);
  expect(await namesOf(web, { path, at: full, from: 'last', backwards: true })).toEqual(run(ENTRIES - 100, 100));
  // Each step of the search ends at some name, which must be neither lost nor shown twice.
  const paged: string[] = [];
  for (let from: string | null = ''; from !== null && paged.length < 2000;) {
    const { entries, next } = await web.call('listing', { path, at: full, from, limit: 500 });
    paged.push(...entries.map(({ name }) => name));
    from = next;
  }
  expect(paged).toEqual(run(0, 2000));
  expect(await web.call('search', { path, where: 'true' })).toMatchObject({ rows: { length: 500 }, isCut: true });
  await expect(web.call('planRestore', { path, at: full })).rejects.toThrow(/^413 .*varve restore/);
  expect((await web.call('changes', { path, which: 'previous' })).changes).toMatchObject([
    { kind: 'deleted', path: `many/${nameOf(half - 1)}` },
  ]);
  expect((await web.call('activity', { path, spans: 1 })).bars).toMatchObject([{ complete: false }]);
});
