// devices/scsi/sg/ against Linux's own sg and st drivers.
import { afterAll, beforeAll, expect, it } from 'vitest';
import { boot, type Machine } from './machine.js';

const PRELUDE = `
  import { execFileSync, spawnSync } from 'node:child_process';
  import { readFile } from 'node:fs/promises';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { systemBus as bus } from '/varve/dist/devices/scsi/sg/bus.js';
  const { DRIVE, TAPE } = process.env;
  const TGTD = Number(await readFile('/run/tgtd.pid', 'utf8'));
  const command = (hex, direction = 'none', data = Buffer.alloc(0), timeoutMs = 600_000) =>
    ({ cdb: Buffer.from(hex, 'hex'), direction, data, timeoutMs });
  const [READY, REWIND] = [command('000000000000'), command('010000000000')];
  const write = (fill) => command('0a0004000000', 'out', Buffer.alloc(262144, fill));
  const refusal = (work) => work.then(() => 'no error', ({ code, message }) => code + ' ' + message);
  const tell = (value) => console.log(JSON.stringify(value));`;

let guest: Machine;

/** Runs JavaScript in the guest, and gives what it told. */
async function inGuest(program: string, runner = '') {
  const encoded = Buffer.from(PRELUDE + program).toString('base64');
  const environment = 'DRIVE=$(node_of 1) TAPE=$(tape_of 1)';
  return JSON.parse(await guest.sh(`base64 -d <<<${encoded} | ${environment} ${runner} node --input-type=module`));
}

beforeAll(async () => {
  guest = await boot();
  await guest.sh('library 64 A00001L9; robot load 1 0');
});
afterAll(() => guest?.stop());

it('has a target that listens on loopback only, in a guest with no network card', async () => {
  expect(await guest.sh(`ss -Hltun | awk '{ print $5 }'; ls /sys/class/net`)).toBe('127.0.0.1:3260\nlo\n');
});

it('lists the devices with their types, and the udev rule gives only tape to the group', async () => {
  const listed = await inGuest('tell(await Promise.all((await bus.paths()).map((path) => bus.typeOf(path))))');
  expect(listed.toSorted()).toEqual([1, 1, 12, 8]);
  const owners = await guest.sh(`stat -c '%G %a' $(node_of 0) $(node_of 1) $(tape_of 1) $(node_of 3)`);
  expect(owners).toBe('root 600\ntape 660\ntape 660\ntape 660\n');
});

it('writes each record once under a storm of signals, and `dd` reads them back', async () => {
  const statuses = await inGuest(`
    const port = await bus.open(DRIVE);
    process.on('SIGUSR2', () => undefined);
    const { spawn } = await import('node:child_process');
    const storm = spawn('sh', ['-ec', 'while kill -USR2 ' + process.pid + '; do sleep 0.01; done']);
    await port.execute(REWIND);
    const replies = await Promise.all(Array.from({ length: 40 }, (_, index) => port.execute(write(index))));
    storm.kill();
    await port.close();
    tell(replies.map(({ status, hostStatus, residue }) => status + hostStatus + residue));`);
  expect(statuses).toEqual(Array(40).fill(0));
  const firstBytes = await guest.sh(`
    mt -f $(tape_of 1) rewind; dd if=$(tape_of 1) of=/tmp/records bs=256K count=40 status=none
    for index in $(seq 0 39); do od -An -tu1 -j $((index * 262144)) -N1 /tmp/records; done`);
  expect(firstBytes.trim().split(/\s+/).map(Number)).toEqual([...Array(40).keys()]);
  const end = await inGuest(`
    const port = await bus.open(DRIVE);
    const { status, sense } = await port.execute(command('080004000000', 'in', Buffer.alloc(262144)));
    tell({ status, key: sense[2] & 15 });`);
  expect(end).toEqual({ status: 2, key: 8 });
});

it('leaves the part of a buffer alone that the device does not fill', async () => {
  const rest = await inGuest(`
    const port = await bus.open(DRIVE);
    await port.execute(REWIND);
    await port.execute(write(7));
    const data = Buffer.alloc(255, 0xee);
    const { residue } = await port.execute(command('12018000ff00', 'in', data));
    tell([residue, ...new Set(data.subarray(255 - residue))]);`);
  expect(rest).toEqual([215, 0xee]);
});

it('keeps `mt` and other openers away from an open drive, and stays away from one that they hold', async () => {
  expect(
    await inGuest(`
      const port = await bus.open(DRIVE);
      const mt = spawnSync('mt', ['-f', TAPE, 'rewind'], { encoding: 'utf8' }).stderr;
      const second = await refusal(bus.open(DRIVE));
      await port.close();
      execFileSync('mt', ['-f', TAPE, 'rewind']);
      const held = await (await import('node:fs/promises')).open(TAPE);
      const beside = await refusal(bus.open(DRIVE));
      await held.close();
      tell([mt, second, beside, await refusal(bus.open(DRIVE))]);`),
  ).toEqual([
    expect.stringContaining('Device or resource busy'),
    expect.stringMatching(/^EBUSY Another program has \/dev\/sg\d open/),
    expect.stringMatching(/^EBUSY Another program has \/dev\/nst\d open/),
    'no error',
  ]);
});

it('serves a member of the group tape, and tells another user how to join', async () => {
  const user = 'setpriv --reuid 1234 --regid 1234';
  const program = 'tell(await refusal(bus.open(DRIVE).then((port) => port.execute(write(1)))))';
  expect(await inGuest(program, `${user} --groups tape`)).toBe('no error');
  expect(await inGuest(program, `${user} --clear-groups`)).toMatch(/^EACCES This user may not open .* usually tape/);
});

it('refuses a transfer that the adapter cannot make, and goes on', async () => {
  expect(
    await inGuest(`
      const port = await bus.open(DRIVE);
      const huge = await refusal(port.execute(command('080000000100', 'in', Buffer.alloc(2 ** 26))));
      tell([huge, (await port.execute(READY)).status]);`),
  ).toEqual([expect.stringMatching(/^EMSGSIZE The adapter of \S+ moves at most \d+ bytes/), 0]);
});

it('holds no thread while a device is silent, ends without waiting, and does not queue behind what it left', async () => {
  const left = await inGuest(
    `const port = await bus.open(DRIVE);
     process.kill(TGTD, 'SIGSTOP');
     const waiting = refusal(port.execute(REWIND));
     await sleep(200);
     await readFile('/etc/passwd');
     await port.close();
     tell(await waiting);`,
    'UV_THREADPOOL_SIZE=1',
  );
  expect(left).toMatch(/^ECANCELED/);
  expect(
    await inGuest(`
      const early = await refusal(bus.open(DRIVE));
      process.kill(TGTD, 'SIGCONT');
      tell([early, (await (await bus.open(DRIVE)).execute(READY)).status]);`),
  ).toEqual([expect.stringMatching(/^EBUSY \S+ is still carrying out a command/), 0]);
});

it('says so when a device goes away, and when the sg driver is missing', async () => {
  expect(
    await inGuest(`
      const port = await bus.open(DRIVE);
      await (await import('node:fs/promises')).writeFile('/sys/class/scsi_generic/' + DRIVE.slice(5) + '/device/delete', '1');
      const gone = await refusal(port.execute(READY));
      await port.close();
      execFileSync('modprobe', ['--remove', '--wait', '10000', 'sg']);
      tell([gone, await refusal(bus.paths())]);`),
  ).toEqual([expect.stringMatching(/^ENODEV \S+ has gone away/), expect.stringMatching(/^ENODEV .*modprobe sg$/)]);
});
