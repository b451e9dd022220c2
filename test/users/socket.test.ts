// The users' socket against callers who misbehave. The store is in this process, and has no mount.
import { once } from 'node:events';
import { constants } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import fc from 'fast-check';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { checkSettings } from '../../daemon/config.js';
import { expectGreeting } from '../../daemon/control/client.js';
import { PROTOCOL_VERSION, USER_REQUEST_LIMIT_BYTES } from '../../daemon/control/protocol.js';
import { OwnedJobs } from '../../daemon/users/jobs.js';
import { USER_LIMITS, type UserLimits } from '../../daemon/users/limits.js';
import type { UsersService } from '../../daemon/users/methods.js';
import { Pace } from '../../daemon/users/pace.js';
import { Passes } from '../../daemon/users/passes.js';
import { listenToUsers } from '../../daemon/users/server.js';
import { RECALL_RULES } from '../storms/peek.js';
import { makeFileSystem, ROOT } from '../support/file-system.js';
import { until } from '../support/mount.js';
import { as } from './identity.js';

const [ANN, BOB] = [2001, 2002];

async function serving(limits: Partial<UserLimits> = {}) {
  const unforeseen: string[] = [];
  const log = pino({ level: 'error' }, { write: (line) => unforeseen.push(line) });
  const made = await makeFileSystem({ log });
  const config = checkSettings({ format: 1, pools: { main: { library: 'library' } } }, 'varve.toml');
  const parts: Partial<UsersService> = { fs: made.fs, config, jobs: new OwnedJobs(systemClock, log) };
  const service = parts as UsersService;
  const passes = new Passes(systemClock);
  const server = await listenToUsers(service, passes, { ...USER_LIMITS, ...limits });
  onTestFinished(async () => [server.close(), await service.jobs.close()][1]);
  const dial = (uid: number, groups: number[] = []) =>
    as({ uid, gid: uid, groups }, () => connect(`\0${passes.socket}`)).on('error', () => undefined);
  const request = (uid: number, method: string, params: unknown) =>
    `${JSON.stringify({ version: PROTOCOL_VERSION, key: passes.issue(uid).key, method, params })}\n`;
  /** The lines that follow the greeting. */
  const send = async (socket: Socket, bytes: string | Buffer) => {
    let heard = '';
    socket.on('data', (chunk) => (heard += chunk)).write(bytes);
    await closed(socket);
    return heard
      .split('\n')
      .slice(1, -1)
      .map((line) => JSON.parse(line));
  };
  const ask = async (uid: number, method: string, params: unknown, groups?: number[]) =>
    (await send(dial(uid, groups), request(uid, method, params))).at(-1);
  return { ...made, passes, unforeseen, dial, request, send, ask };
}

const closed = (socket: Socket) => new Promise((resolve) => socket.on('close', resolve));
const isGreeted = (socket: Socket) =>
  Promise.race([new Promise((resolve) => socket.once('data', () => resolve(true))), closed(socket).then(() => false)]);

test('any bytes get a clear error or an answer, and tell and change nothing that is closed', async () => {
  const { fs, vfs, node, write, dial, request, send, unforeseen } = await serving();
  await write('d/f', 'open');
  await write('closed/hidden', 'secret');
  vfs.setAttributes(node('closed'), { mode: 0o700 }, ROOT);
  const lastUs = (await fs.hsm.journal.sync(), fs.tables.catalog.value('SELECT max(time) FROM changes'));

  const path = fc.constantFrom(
    '',
    'd',
    'd/f',
    'd/f/x',
    'closed',
    '..',
    '/d//./',
    '.at',
    '.at/now/d',
    '.txn/1',
    '.snapshots/x',
    'n'.repeat(300),
  );
  const time = fc.constantFrom('now', '0s-ago', '1d-ago', '9999-01-01', '', 'x');
  const fitting = {
    ...{ path, destination: path, paths: fc.array(path), at: time, from: time, force: fc.boolean(), job: fc.integer() },
    action: fc.constantFrom('recall', 'recall', 'pin'),
    where: fc.constantFrom('true', 'has user.a', "name ~ '*'", 'size >', '('.repeat(2000), 'x'.repeat(3000)),
    by: fc.constantFrom('state', 'owner', 'directory'),
  };
  const keys = fc.constantFrom(...Object.keys(fitting), 'since', 'range', 'limit', 'nearest', 'uid', '__proto__');
  const params = fc
    .tuple(fc.record(fitting), fc.dictionary(keys, fc.jsonValue({ maxDepth: 2 }), { maxKeys: 2 }))
    .map(([good, bad]) => ({ ...good, ...bad }));
  const method = fc.constantFrom(
    ...['state', 'move', 'planMove', 'log', 'diff', 'find', 'findTotals', 'restore', 'planRestore', 'undelete'],
    ...['queue', 'cancel', 'prune', 'constructor'],
  );
  const call = fc
    .tuple(method, fc.oneof({ arbitrary: params, weight: 9 }, fc.jsonValue()))
    .map((some) => request(ANN, ...some));
  const damaged = fc
    .tuple(call, fc.nat(), fc.nat(255))
    .map(([line, at, byte]) => Buffer.from(line).fill(byte, at % line.length, (at % line.length) + 1));
  const line = fc.oneof({ arbitrary: call, weight: 4 }, damaged, fc.json(), fc.uint8Array());
  let answered = 0;
  for (const sample of fc.sample(line, { seed: 1, numRuns: 1200 })) {
    const replies = await send(dial(ANN), Buffer.concat([Buffer.from(sample), Buffer.from('\n')]));
    expect(Object.keys(replies.at(-1)).join(), String(sample)).toMatch(/^(result|error,exitCode)$/);
    expect(JSON.stringify(replies)).not.toContain('hidden');
    answered += Number('result' in replies.at(-1));
  }
  expect(answered).toBeGreaterThan(120);
  expect(await send(dial(ANN), `${'['.repeat(1e6)}\n`)).toMatchObject([{ exitCode: 2 }]);
  expect(await send(dial(ANN), 'x'.repeat(USER_REQUEST_LIMIT_BYTES + 1))).toEqual([
    { error: expect.stringMatching(/limit of 1 MiB/), exitCode: 2 },
  ]);
  expect(unforeseen).toEqual([]);
  expect(fs.tables.catalog.value('SELECT max(time) FROM changes')).toBe(lastUs);
});

test('the kernel says who calls, with all their groups, and root is a user like any other here', async () => {
  const { vfs, node, write, dial, request, send, ask } = await serving();
  await write('f', 'data');
  vfs.setAttributes(node('f'), { mode: 0o040, uid: BOB, gid: 5999 }, ROOT);
  const refused = { result: { failures: [{ path: 'f', error: 'Permission denied.' }] } };
  const many = Array.from({ length: 1000 }, (_, index) => 5000 + index);
  expect(await ask(ANN, 'state', { paths: ['f'] }, many)).toEqual({ result: { failures: [] } });
  expect(await ask(ANN, 'state', { paths: ['f'], uid: 0, gid: 5999 }, many.slice(0, -1))).toEqual(refused);
  expect(await ask(0, 'state', { paths: ['f'] })).toEqual(refused);
  expect((await ask(0, 'prune', {})).error).toMatch(/Only root and the owner/);
  expect((await send(dial(ANN), request(BOB, 'queue', {})))[0].error).toMatch(/no valid pass/);
});

test('a user who is refused recalls cannot ask for one either', async () => {
  const { fs, write, ask } = await serving();
  await write('f', 'data');
  Object.assign(fs.options, { recallRules: { ...RECALL_RULES, refusedUsers: new Set([ANN]) } });
  const recall = { action: 'recall', paths: ['f'] };
  expect((await ask(ANN, 'move', recall)).error).toMatch(/recalls.refuse_users lists you/);
  expect(await ask(BOB, 'move', recall)).toHaveProperty('result');
});

test('a pass runs out', () => {
  let nowUs = 0;
  const passes = new Passes({ ...systemClock, monotonicUs: () => nowUs });
  const { key } = passes.issue(ANN);
  expect([60e6, 120e6].map((laterUs) => ((nowUs = laterUs), passes.honours(ANN, key)))).toEqual([true, false]);
});

test("a client does not take another user's relay for the daemon", async () => {
  const { passes } = await serving();
  const name = `\0${new Passes(systemClock).socket}`;
  const relay = createServer((socket) => socket.end(`${passes.greeting(BOB)}\n`));
  await once(relay.listen(name), 'listening');
  onTestFinished(() => void relay.close());
  await expect(expectGreeting(connect(name), passes.issue(ANN), 'store')).rejects.toThrow(/is not the daemon/);
});

test('a user who holds many connections shuts out nobody else', async () => {
  const { dial, ask } = await serving({ connections: 3, crowd: 5 });
  const greetings = async (uid: number, count: number) => {
    const greeted: unknown[] = [];
    while (greeted.length < count) greeted.push(await isGreeted(dial(uid)));
    return greeted;
  };
  expect(await greetings(ANN, 4)).toEqual([true, true, true, false]);
  expect(await greetings(BOB, 3)).toEqual([true, true, false]);
  expect(await ask(2003, 'queue', {})).toEqual({ result: { jobs: [], requests: [], needs: [], ownJobsOnly: true } });
});

test('a caller who sends nothing, dawdles or does not read is dropped', async () => {
  const { write, dial, request, ask } = await serving({ connections: 1, requestMs: 200, unreadMs: 200 });
  await write('f', 'data');
  await text(dial(ANN));
  const slow = dial(BOB).resume();
  const drip = setInterval(() => slow.write(' '), 10);
  await closed(slow).finally(() => clearInterval(drip));

  const deaf = dial(2003).pause();
  deaf.write(request(2003, 'state', { paths: Array(20_000).fill('f') }));
  await until(async () => (await ask(2003, 'queue', {})) !== undefined);
  expect(await text(deaf)).not.toContain('"result"');
});

test('a call is held to its limits of time, memory and size', async () => {
  const { write, ask } = await serving({ callMs: 1 });
  await write('f', 'data');
  const paths = Array(20_000).fill('f');
  expect((await ask(ANN, 'state', { paths })).error).toMatch(/takes longer than/);
  expect((await ask(ANN, 'state', { paths: [...paths, 'f'] })).error).toMatch(/may name 20000 paths/);

  const patient = await serving();
  const deep = Array(15).fill('d'.repeat(255)).join('/');
  await patient.write(`${deep}/f`, 'data');
  patient.vfs.setAttributes(patient.node(`${deep}/f`), { mode: 0o600 }, ROOT);
  const { error } = await patient.ask(ANN, 'state', { paths: Array(9000).fill('') });
  expect(error).toMatch(/more memory than/);

  await patient.write('g', '');
  patient.vfs.setXattr(patient.node('g'), { name: 'user.a', value: Buffer.alloc(65_536, 'a') }, ROOT);
  const where = `user.a ~ '*${'a'.repeat(1000)}b'`;
  expect((await patient.ask(ANN, 'find', { path: '', where })).error).toMatch(/globs are too long/);
});

test('users take turns, however many calls each has, and the event loop runs between any two', async () => {
  const pace = new Pace(systemClock);
  const steps: (number | string)[] = [];
  const step = async (uid: number) => {
    await pace.turn(uid);
    steps.push(uid);
    setImmediate(() => steps.push('mount'));
  };
  await Promise.all([ANN, ANN, ANN, BOB, BOB].map(step));
  expect(steps).toEqual([ANN, 'mount', BOB, 'mount', ANN, 'mount', BOB, 'mount', ANN]);
});

test('a user can make a version of unclosed writes only in a file that they may write', async () => {
  const { fs, vfs, node, write, ask } = await serving();
  await write('f', 'one');
  vfs.setAttributes(node('f'), { uid: BOB }, ROOT);
  const handle = vfs.open(node('f'), constants.O_WRONLY, ROOT);
  await handle.write(0, Buffer.from('two'), { uid: BOB, dropSetId: false });
  const versionsAfter = async (uid: number) => {
    await ask(uid, 'keepUnclosed', { path: 'f', mostNames: 1 });
    return fs.tables.catalog.value('SELECT count(*) FROM changes WHERE version > 0 AND uid = ?', BOB);
  };
  expect([await versionsAfter(ANN), await versionsAfter(BOB)]).toEqual([0, 1]);
  handle.close();
});
