import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import fc from 'fast-check';
import { pino } from 'pino';
import { expect, test } from 'vitest';
import { PROTOCOL_VERSION, REQUEST_LIMIT_BYTES, socketAddress } from '../../daemon/control/protocol.js';
import { Session } from '../../daemon/fuse/kernel/session.js';
import { OPCODES, Request } from '../../daemon/fuse/kernel/wire.js';
import { makeFileSystem } from '../support/file-system.js';
import { mounted, until } from '../support/mount.js';

const word = (value: bigint, bytes: number) => {
  const buffer = Buffer.alloc(8);
  buffer.writeBigUInt64LE(value);
  return buffer.subarray(0, bytes);
};
const number = fc.oneof(fc.bigInt(0n, 6n), fc.constantFrom(0o100644n, 4096n, 2n ** 31n, 2n ** 50n, 2n ** 64n - 1n));
const field = fc.oneof(
  fc.tuple(number, fc.constantFrom(4, 8, 8)).map(([value, bytes]) => word(value, bytes)),
  fc
    .constantFrom('f', 'd', '.at', '.versions', 'now', 'user.a', '', 'a/b', 'n'.repeat(300))
    .map((name) => Buffer.from(`${name}\0`)),
  fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes)),
);

test('any FUSE request gets one well-formed answer, and no error that nobody foresaw', async () => {
  const unforeseen: string[] = [];
  const { vfs, write, read } = await makeFileSystem({
    log: pino({ level: 'error' }, { write: (line) => unforeseen.push(line) }),
  });
  await write('d/f', 'contents');
  const answers: number[] = [];
  const session = new Session(vfs, {
    send(bytes, length) {
      expect([bytes.readUInt32LE(0), bytes.readInt32LE(4) <= 0]).toEqual([length, true]);
      answers.push(bytes.readUInt32LE(8));
    },
    pageBytes: 4096,
    dropAttributes: () => undefined,
    dropPages: async () => undefined,
    askForSizes: async () => undefined,
    dropName: async () => undefined,
  });
  const opcode = fc.oneof(fc.constantFrom(...Object.values(OPCODES)), fc.nat(60));
  const samples = fc.sample(fc.tuple(opcode, number, fc.array(field, { maxLength: 14, size: 'max' })), {
    seed: 1,
    numRuns: 20_000,
  });
  const expected: number[] = [];
  for (const [unique, [code, nodeid, fields]] of samples.entries()) {
    const bytes = Buffer.concat([
      Buffer.alloc(4),
      word(BigInt(code), 4),
      word(BigInt(unique), 8),
      word(nodeid, 8),
      Buffer.alloc(16),
      ...fields,
    ]);
    bytes.writeUInt32LE(bytes.length);
    expect(() => new Request(bytes, 0, bytes.length - 1)).toThrow(/wrong length/);
    session.handle(new Request(bytes, 0, bytes.length));
    if (![OPCODES.forget, OPCODES.batchForget, OPCODES.interrupt].some((silent) => silent === code))
      expected.push(unique);
  }
  await until(() => answers.length >= expected.length);
  session.close();
  expect(answers.sort((a, b) => a - b)).toEqual(expected);
  expect(unforeseen).toEqual([]);
  await write('after', 'still works');
  expect(String(await read('after'))).toBe('still works');
});

test('any control message gets a clear error or an answer', async () => {
  const v = await mounted();
  await v.sh('echo x > f');
  const address = socketAddress(v.store);
  const ask = async (line: string | Buffer) => {
    const socket = connect(address.path);
    await once(socket, 'connect');
    socket.on('error', () => undefined).write(Buffer.concat([Buffer.from(line), Buffer.from('\n')]));
    return JSON.parse((await text(socket)).trim().split('\n').at(-1)!);
  };
  const keys = fc.constantFrom(
    'paths',
    'path',
    'action',
    'range',
    'labels',
    'name',
    'at',
    'from',
    'job',
    'id',
    'uid',
    'before',
    '__proto__',
  );
  const values = fc.oneof(
    fc.jsonValue({ maxDepth: 2 }),
    fc.constantFrom(['f'], 'f', 'now', 'recall', [], [5, 1], ['../..']),
  );
  const method = fc.constantFrom(
    'state',
    'move',
    'planMove',
    'log',
    'diff',
    'restore',
    'snapshotCreate',
    'cancel',
    'verify',
    'txnCommit',
    'constructor',
  );
  const call = fc.record({ version: fc.constant(PROTOCOL_VERSION), method, params: fc.dictionary(keys, values) });
  const line = fc.oneof(
    call.map((some) => JSON.stringify(some)),
    fc.json(),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  );
  for (const sample of fc.sample(line, { seed: 1, numRuns: 900 })) {
    expect(Object.keys(await ask(sample)).join(), String(sample)).toMatch(/^(result|error,exitCode)$/);
  }
  expect(await ask('['.repeat(1e6))).toMatchObject({ exitCode: 2 });
  expect((await ask(JSON.stringify({ version: 99, method: 'ping', params: {} }))).error).toMatch(/another release/);
  address.close();
  await expect(v.client.call('state', { paths: ['x'.repeat(REQUEST_LIMIT_BYTES)] })).rejects.toThrow(/limit of 64 MiB/);
  expect(v.log()).not.toMatch(/a control call failed/);
  await v.check();
});
