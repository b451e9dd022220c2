// The benchmarks of HighLight (Kohl, Staelin, Stonebraker 1992) and of Inversion (Olson 1992).
import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { cleanUp, directoryOn, mountVarve } from './contenders.js';
import { dropCaches, MiB, seconds, seeded } from './machine.js';
import type { Bench } from './main.js';

const FRAMES = { count: 12_500, bytes: 4096 };
const PAGES = { count: 3200, bytes: 8192, inOneMiB: 128 };

const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);

/** MiB/s for reading or writing the numbered blocks, from cold caches. A write ends with fsync. */
async function transfer(path: string, mode: 'read' | 'write' | 'create', blockBytes: number, blocks: number[]) {
  const buffer = randomBytes(blockBytes);
  dropCaches();
  const took = await seconds(() => {
    const fd = openSync(path, { read: 'r', write: 'r+', create: 'w' }[mode]);
    const move: (...args: [number, Buffer, number, number, number]) => number = mode === 'read' ? readSync : writeSync;
    for (const block of blocks) move(fd, buffer, 0, blockBytes, block * blockBytes);
    if (mode !== 'read') fsyncSync(fd);
    closeSync(fd);
  });
  return (blocks.length * blockBytes) / MiB / took;
}

export async function ancestors({ results, rounds, contenders }: Bench) {
  const random = seeded(1992);
  const anywhere = (count: number) => Math.floor(random() * count);
  let last = 0;
  const frames = {
    'in sequence': upTo(2500),
    'at random': upTo(250).map(() => anywhere(FRAMES.count)),
    '80/20': upTo(250).map(() => (last = random() < 0.8 ? (last + 1) % FRAMES.count : anywhere(FRAMES.count))),
  };
  const pages = {
    'at once': [MiB, [0]],
    'in sequence': [PAGES.bytes, upTo(PAGES.inOneMiB)],
    'at random': [PAGES.bytes, upTo(PAGES.inOneMiB).map(() => anywhere(PAGES.count))],
  } as const;

  for (let round = 0; round < rounds; round++) {
    for (const who of [...contenders, 'varve, archived']) {
      const archived = who === 'varve, archived' ? mountVarve() : undefined;
      const directory = archived?.mnt ?? (await directoryOn(who));
      const [large, small] = ['frames', 'pages'].map((name) => join(directory, name));
      await transfer(large, 'create', FRAMES.bytes, upTo(FRAMES.count));
      results.add(
        'Inversion: create 25 MiB',
        'MiB/s',
        who,
        await transfer(small, 'create', PAGES.bytes, upTo(PAGES.count)),
      );
      await archived?.move('archive', '');
      for (const mode of ['read', 'write'] as const) {
        for (const [how, [bytes, blocks]] of Object.entries(pages)) {
          results.add(`Inversion: ${mode} 1 MiB ${how}`, 'MiB/s', who, await transfer(small, mode, bytes, [...blocks]));
        }
        for (const [how, blocks] of Object.entries(frames)) {
          results.add(
            `HighLight: ${mode} frames ${how}`,
            'MiB/s',
            who,
            await transfer(large, mode, FRAMES.bytes, blocks),
          );
        }
      }
      await cleanUp();
    }
  }
}
