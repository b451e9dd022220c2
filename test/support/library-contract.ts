import { randomBytes } from 'node:crypto';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import type { Library, NewBlock } from '../../devices/library.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';

export const CONTRACT_CARTRIDGE_BYTES = 8 * 1024 * 1024;

function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
}

export function blankLabels(library: Library): [string, string, ...string[]] {
  const blanks = library.cartridges().filter(({ usedBytes }) => usedBytes === 0);
  return blanks.map(({ label }) => label) as [string, string];
}

/** Appends one block, and flushes it. */
export async function appendBlock(library: Library, label: string, build: NewBlock['build'], drive = 0) {
  const position = await library.append(drive, label, { build });
  await library.flush(label, [position]);
  return position;
}

export function appendText(library: Library, label: string, text: string): Promise<number> {
  return appendBlock(library, label, () => [Buffer.from(text)]);
}

async function readBlock(library: Library, label: string, position: number, maxBytes?: number) {
  await library.request?.(label, position);
  return library.read(0, label, position, maxBytes);
}

export async function textsOn(library: Library, label: string): Promise<string[]> {
  const texts: string[] = [];
  for (const position of await library.positions(0, label))
    texts.push(String(await readBlock(library, label, position)));
  return texts;
}

/**
 * What every library must do. `make` prepares new media, for pool `main` with at least two drives and cartridges of
 * CONTRACT_CARTRIDGE_BYTES, and resolves with a function that opens them.
 */
export function describeLibraryContract(name: string, make: () => Promise<() => Promise<Library>>): void {
  describe(`${name} as a library`, () => {
    let open: () => Promise<Library>;
    let library: Library;
    let label: string;
    const usedBytes = (of: Library) => of.cartridges().find((cartridge) => cartridge.label === label)?.usedBytes ?? 0;

    beforeEach(async () => {
      const openMedia = await make();
      open = async () => {
        const opened = await openMedia();
        onTestFinished(() => opened.close());
        await opened.refresh();
        return opened;
      };
      library = await open();
      [label] = blankLabels(library);
    });

    it('starts with blank cartridges and no writer', async () => {
      expect(library.cartridges()[0]).toMatchObject({ pool: 'main', capacityBytes: CONTRACT_CARTRIDGE_BYTES });
      expect(await library.positions(0, label)).toEqual([]);
      expect(await library.epoch()).toBe(0);
    });

    it('returns blocks of any size, whole or in part, from where it said it put them', async () => {
      const blocks = [1, 0, 3_000_001, 4096].map((length) => randomBytes(length));
      const told: number[] = [];
      const positions: number[] = [];
      for (const block of blocks) {
        const build = (position: number) => (told.push(position), [block.subarray(0, 5), block.subarray(5)]);
        positions.push(await library.append(0, label, { build }));
      }
      await library.flush(label, positions);
      expect(positions).toEqual(told);
      expect(positions).toEqual([...new Set(positions)].sort((a, b) => a - b));
      expect(await library.positions(1, label)).toEqual(positions);
      for (const [index, block] of blocks.entries()) {
        expect((await readBlock(library, label, positions[index]!)).equals(block)).toBe(true);
        expect(await readBlock(library, label, positions[index]!, 10)).toEqual(block.subarray(0, 10));
      }
      expect(library.counters).toMatchObject({ blocksRead: 8, bytesWritten: 3_004_098, bytesRead: 3_004_119 });
      expect(library.counters.simulatedSeconds).toBeGreaterThan(0);
    });

    it('has the parts that its traits promise', () => {
      expect(library.request !== undefined || !library.traits.readsByRequest).toBe(true);
    });

    it('keeps what was flushed, and shows an unflushed block whole or not at all', async () => {
      const stream = (text: string) => library.append(0, label, { build: () => [Buffer.from(text)] });
      const flushing = library.flush(label, [await stream('one'), await stream('two')]);
      await Promise.all([flushing, stream('three')]);
      await library.close();
      const again = await open();
      await appendText(again, label, 'four');
      expect((await textsOn(again, label)).filter((text) => text !== 'three')).toEqual(['one', 'two', 'four']);
    });

    it('carries on after the last block when opened again', async () => {
      await appendText(library, label, 'one');
      await library.close();
      const again = await open();
      expect(usedBytes(again)).toBe(usedBytes(library));
      await appendText(again, label, 'two');
      expect(await textsOn(again, label)).toEqual(['one', 'two']);
    });

    it('shows what another has written after a refresh', async () => {
      const follower = await open();
      for (const text of ['one', 'two']) {
        await appendText(library, label, text);
        await follower.refresh();
        expect(usedBytes(follower)).toBe(usedBytes(library));
      }
      expect(await textsOn(follower, label)).toEqual(['one', 'two']);
    });

    it('writes nothing of a block that does not fit, or that cannot be built', async () => {
      await appendText(library, label, 'one');
      const before = usedBytes(library);
      const tooBig = appendBlock(library, label, () => [Buffer.alloc(CONTRACT_CARTRIDGE_BYTES)]);
      await expect(tooBig).rejects.toMatchObject({ fault: 'end-of-tape' });
      const unbuilt = appendBlock(library, label, () => {
        throw new Error('no block');
      });
      await expect(unbuilt).rejects.toThrow('no block');
      expect(usedBytes(library)).toBe(before);
      await appendText(library, label, 'two');
      expect(await textsOn(library, label)).toEqual(['one', 'two']);
    });

    it('tells a wrong position from a wrong label', async () => {
      const position = await appendText(library, label, 'one');
      await expect(library.read(0, label, position + 1)).rejects.toMatchObject({ fault: 'bad-block' });
      await expect(library.read(0, 'NONE', position)).rejects.toMatchObject({ fault: 'offline' });
      await expect(appendText(library, 'NONE', 'one')).rejects.toMatchObject({ fault: 'offline' });
    });

    it('erases one cartridge and no other', async () => {
      const [, other] = blankLabels(library);
      const position = await appendText(library, label, 'gone');
      await appendText(library, other, 'kept');
      await library.erase(0, label);
      for (const each of [library, await open()]) {
        expect(usedBytes(each)).toBe(0);
        await expect(each.read(0, label, position)).rejects.toThrow(label);
        expect(await textsOn(each, other)).toEqual(['kept']);
        expect(blankLabels(each).includes(label)).toBe(each.traits.supply === 'fixed');
      }
    });

    it('keeps the last word, and stops a writer whose word is no longer the last', async () => {
      const word = (count: number, token: string) => ({
        store: 's',
        count,
        token,
        epoch: 1,
        through: 5,
        labels: [label],
      });
      expect(await library.lastWord()).toBeUndefined();
      await library.claim(1, 'shared');
      await library.say(word(1, 'first'), () => false);
      await appendText(library, label, 'kept');
      const clone = await open();
      await clone.claim(1, 'shared');
      await expect(clone.say(word(1, 'stranger'), () => false)).rejects.toMatchObject({ fault: 'fenced' });
      await clone.say(word(2, 'second'), (last) => last.token === 'first');
      expect(await library.lastWord()).toEqual(word(2, 'second'));
      await expect(appendText(library, label, 'stale')).rejects.toMatchObject({ fault: 'fenced' });
      await expect(library.erase(0, label)).rejects.toMatchObject({ fault: 'fenced' });
      expect(await textsOn(clone, label)).toEqual(['kept']);
    });

    it('lets at most one of several copies follow a word', async () => {
      const word = (count: number, token: string) => ({ store: 's', count, token, epoch: 1, through: 0, labels: [] });
      const copies = [library, await open(), await open()];
      for (const copy of copies) await copy.claim(1, 'shared');
      await library.say(word(1, 'first'), () => false);
      const said = await Promise.allSettled(
        copies.map((copy, index) => copy.say(word(2, `copy ${index}`), (last) => last.token === 'first')),
      );
      const winners = said.flatMap(({ status }, index) => (status === 'fulfilled' ? [`copy ${index}`] : []));
      expect(winners).toEqual([(await library.lastWord())?.token]);
    });

    it('fences a writer once a later epoch is claimed', async () => {
      await library.claim(1, 'old');
      await library.claim(1, 'old');
      await appendText(library, label, 'one');
      const successor = await open();
      await expect(successor.claim(1, 'new')).rejects.toMatchObject({ fault: 'fenced' });
      await successor.claim(2, 'new');
      await expect(appendText(library, label, 'stale')).rejects.toMatchObject({ fault: 'fenced' });
      await expect(library.erase(0, label)).rejects.toMatchObject({ fault: 'fenced' });
      await expect(library.claim(1, 'old')).rejects.toMatchObject({ fault: 'fenced' });
      await appendText(successor, label, 'two');
      expect(await textsOn(library, label)).toEqual(['one', 'two']);
      expect(await library.epoch()).toBe(2);
    });

    it('keeps a block whose buffer is overwritten after the append', async () => {
      const bytes = Buffer.from('one');
      const position = await library.append(0, label, { build: () => [bytes] });
      bytes.fill(0);
      await library.flush(label, [position]);
      expect(await textsOn(library, label)).toEqual(['one']);
    });

    it('estimates more time for more bytes', () => {
      const estimate = (lengthBytes: number) => library.estimateSeconds([{ label, position: 2048, lengthBytes }]);
      expect(library.estimateSeconds([])).toBe(0);
      expect(estimate(1e9)).toBeGreaterThan(estimate(1));
    });

    it('works on several drives at once under the scheduler', async () => {
      const scheduler = new Scheduler(library, { longestWaitSeconds: 600 });
      const labels = blankLabels(library).slice(0, 2);
      const numbers = Array.from({ length: 12 }, (_, index) => index);
      const positions = await Promise.all(
        numbers.map((n) => scheduler.append(labels[n % 2]!, { build: () => [Buffer.of(n)] })),
      );
      await Promise.all(numbers.map((n) => library.flush(labels[n % 2]!, [positions[n]!])));
      const reads = numbers.map((n) => scheduler.read(labels[n % 2]!, positions[n]!, (block) => block[0]));
      expect(await Promise.all(reads)).toEqual(numbers);
      expect(await scheduler.positions(label)).toEqual(positions.filter((_, n) => n % 2 === 0));
    });

    it('lets go of a written block while later ones wait under the scheduler', async () => {
      const scheduler = new Scheduler(library, { longestWaitSeconds: 600 });
      const writes = Array.from({ length: 20 }, () => {
        const parts = [Buffer.alloc(100)];
        return { parts: new WeakRef(parts), done: scheduler.append(label, { build: () => parts }) };
      });
      await writes[5]!.done;
      collectGarbage();
      expect(writes.slice(0, 3).map(({ parts }) => parts.deref())).toEqual([undefined, undefined, undefined]);
      await Promise.all(writes.map(({ done }) => done));
    });

    it('fails work in progress, and all later work, when closed', async () => {
      const position = await appendText(library, label, 'one');
      const reading = expect(library.read(1, label, position)).rejects.toThrow('closed');
      await library.close();
      await reading;
      await expect(appendText(library, label, 'two')).rejects.toThrow('closed');
    });
  });
}
