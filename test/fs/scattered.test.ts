import { constants } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { WINDOW_BYTES } from '../../fs/extents.js';
import { treeNode } from '../../fs/node.js';
import { Move } from '../../fs/tiering/move.js';
import { makeFileSystem, ROOT } from '../support/file-system.js';

const START = WINDOW_BYTES - 3000;

test('scattered writes to two files leave each, at every instant, as some of its writes in order left it', async () => {
  const { fs, vfs } = await makeFileSystem();
  const contents = async (node) => {
    const handle = vfs.open(node, constants.O_RDONLY, ROOT);
    const into = Buffer.alloc(7000);
    const count = await handle.read(START, into);
    handle.close();
    return into.toString('latin1', 0, count);
  };
  const write = fc.tuple(fc.nat(1), fc.nat(6000), fc.integer({ min: 1, max: 200 }));
  let round = 0;
  const property = fc.asyncProperty(fc.array(write, { minLength: 1, maxLength: 90, size: 'max' }), async (writes) => {
    const files = [0, 1].map((index) => ({
      handle: vfs.create(vfs.root, `${round++} ${index}`, 0o644, constants.O_WRONLY, ROOT),
      states: [''],
    }));
    const instants = writes.map(([which, at, length], index) => {
      const { handle, states } = files[which];
      const text = String.fromCharCode(1 + index).repeat(length);
      void handle.write(START + at, Buffer.from(text, 'latin1'), { uid: 0, dropSetId: false });
      const before = states.at(-1)!.padEnd(at, '\0');
      states.push(before.slice(0, at) + text + before.slice(at + length));
      return { timeUs: fs.hsm.journal.stamp(), begun: files.map((file) => file.states.length) };
    });
    for (const [which, { handle, states }] of files.entries()) {
      handle.close();
      expect(await contents(handle.node)).toBe(states.at(-1));
      expect(fs.tables.inodes.latest(handle.node.ino)!.dataBytes).toBe(states.at(-1)!.replaceAll('\0', '').length);
      for (const { timeUs, begun } of instants) {
        const then = await contents(treeNode(fs.timeline.tree(timeUs), handle.node.ino));
        expect(states.slice(0, begun[which])).toContain(then);
      }
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
});

test('a file of thousands of slices is migrated in steps, and comes back whole', async () => {
  const { fs, vfs } = await makeFileSystem();
  const expected = Buffer.alloc(2 * 2500 - 1);
  const handle = vfs.create(vfs.root, 'f', 0o644, constants.O_RDWR, ROOT);
  for (let at = 0; at < expected.length; at += 2) {
    expected[at] = 1 + (at % 251);
    await handle.write(at, expected.subarray(at, at + 1), { uid: 0, dropSetId: false });
  }
  const move = (action, range?) =>
    new Move(fs, { action, range, paths: ['f'], inOrder: false, target: fs.options.target }).run({
      setTotal: () => undefined,
      detach: () => undefined,
    });
  expect(await move('migrate', [1000, 4000])).toMatchObject({ files: 1, bytes: 1500, failed: 0 });
  expect(await move('migrate')).toMatchObject({ files: 1, bytes: 1000, failed: 0 });
  const into = Buffer.alloc(expected.length);
  await handle.read(0, into);
  expect(into.equals(expected)).toBe(true);
  handle.close();
});
