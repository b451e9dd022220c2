import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Session } from '../../daemon/fuse/kernel/session.js';
import { OPCODES, OUT_HEADER_BYTES, Request } from '../../daemon/fuse/kernel/wire.js';
import type { TreeNode } from '../../fs/node.js';
import { makeFileSystem } from '../support/file-system.js';
import { PROJECT, run, succeed } from '../support/mount.js';
import { Random } from '../sim/random.js';

const MAX_PAGES = 1 << 22;
const words = (...values: number[]) => Buffer.from(Uint32Array.from(values).buffer);

test.each([
  [4096, MAX_PAGES],
  [16_384, MAX_PAGES],
  [65_536, MAX_PAGES],
  [65_536, 0],
])('with pages of %i bytes and features %i, the largest read is answered whole', async (pageBytes, features) => {
  const { vfs, write, node } = await makeFileSystem();
  const contents = new Random(1).bytes(3 * 2 ** 20);
  await write('f', contents);
  let answer = Buffer.alloc(0);
  const unused = () => expect.unreachable();
  const session = new Session(vfs, {
    ...{ pageBytes, dropAttributes: () => undefined, dropPages: unused, dropName: unused, askForSizes: unused },
    send: (bytes, length) => (answer = Buffer.from(bytes.subarray(OUT_HEADER_BYTES, length))),
  });
  const ask = (opcode: number, ...fields: number[]) => {
    const bytes = words(40 + 4 * fields.length, opcode, 1, 0, (node('f') as TreeNode).ino, 0, 0, 0, 0, 0, ...fields);
    session.handle(new Request(bytes, 0, bytes.length));
    return answer;
  };
  const agreed = ask(OPCODES.init, 7, 31, 0, features);
  // Without that feature the kernel asks for up to 32 pages.
  const size = pageBytes * (features ? agreed.readUInt16LE(28) : 32);
  const handle = ask(OPCODES.open, 0, 0).readUInt32LE(0);
  const read = ask(OPCODES.read, handle, 0, pageBytes, 0, size, 0, 0, 0, 0, 0);
  expect(read.equals(contents.subarray(pageBytes, pageBytes + size))).toBe(true);
  session.close();
});

test('musl has every function of the C library that the daemon cannot do without', async () => {
  const source = readFileSync(`${PROJECT}/base/libc.ts`, 'utf8');
  const needed = [...source.matchAll(/\bbind<.*>\(\s*'[\w *]+?(\w+)\(/g)].map(([, name]) => name!);
  const offered = await succeed(run('sh', ['-ec', 'nm -D --defined-only --format=just-symbols /lib/ld-musl-*.so.1']));
  expect(needed).toContain('recvmsg');
  expect(needed.filter((name) => !offered.split('\n').includes(name))).toEqual([]);
});
