import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { contentsOf } from '../support/robot.js';

it('holds what one flat buffer would after any writes and truncations', () => {
  const change = fc.record({ at: fc.nat(70_000), length: fc.option(fc.integer({ min: 1, max: 40_000 })) });
  const property = fc.property(fc.array(change), (changes) => {
    const directory = new MemoryDirectory();
    const file = directory.create('f');
    let model = Buffer.alloc(0);
    changes.forEach(({ at, length }, index) => {
      model = Buffer.concat([model, Buffer.alloc(0)], length ? Math.max(model.length, at + length) : at);
      if (length) file.writeNow([model.fill(index + 1, at, at + length).subarray(at, at + length)], at);
      else file.truncate(at);
    });
    expect(contentsOf(directory, 'f').equals(model)).toBe(true);
  });
  fc.assert(property, { seed: 1 });
});

it('fails with the codes of a real directory', () => {
  const directory = new MemoryDirectory();
  directory.create('f');
  expect(() => directory.create('f')).toThrow(expect.objectContaining({ code: 'EEXIST' }));
  expect(() => directory.open('f').truncate(0)).toThrow(expect.objectContaining({ code: 'EBADF' }));
  directory.rename('f', 'g');
  expect(() => directory.open('f')).toThrow(expect.objectContaining({ code: 'ENOENT' }));
});
