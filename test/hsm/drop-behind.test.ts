import { expect, test } from 'vitest';
import { DropBehind } from '../../hsm/cache/drop-behind.js';

function droppedBy(writes: [file: number, afterMs: number, bytes?: number][]) {
  const dropped: number[] = [];
  let nowUs = 0;
  const open = (id: number) => ({ uncache: () => dropped.push(id), close: () => undefined });
  const behind = new DropBehind({ open } as never, { monotonicUs: () => nowUs } as never);
  for (const [file, afterMs, bytes = 2 ** 20] of writes) {
    nowUs += afterMs * 1000;
    behind.note(bytes, file, 1);
  }
  return dropped;
}

const files = Array.from({ length: 10 }, (_, index) => index + 1);

test('a long stream leaves only its start and what is not synced in memory', () => {
  expect(droppedBy(files.map((file) => [file, 50]))).toEqual([5, 6, 7, 8]);
});

test('slow writes, small writes and short streams stay in memory', () => {
  expect(droppedBy(files.map((file) => [file, 2000]))).toEqual([]);
  expect(droppedBy(files.map((file) => [file, 50, 4096]))).toEqual([]);
  expect(droppedBy(files.map((file) => [file, file === 6 ? 2000 : 50]))).toEqual([]);
});
