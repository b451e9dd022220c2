// What can befall a drive and the cartridge in it. Every story also fails if it breaks a rule of the fake.
import { describe, expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { ALERT } from '../support/scsi/drive.js';
import { SENSE } from '../support/scsi/sense.js';
import { atSite, failure, FIRST, MIB, MINUTE, SECOND, type Site } from './site.js';

const LIKES = ['lto', 'tgt', 'mhvtl'] as const;

/** Appends until the cartridge is full, flushes, and resolves with the positions. */
async function fill(site: Site, blockBytes: number): Promise<number[]> {
  const positions: number[] = [];
  const filling = async () => {
    for (;;) positions.push(await site.stream(FIRST, blockBytes));
  };
  await expect(filling()).rejects.toMatchObject({ fault: 'end-of-tape' });
  return positions;
}

describe('writing', () => {
  it('streams records of 256 KiB, and stops the tape only for a flush', () =>
    atSite({}, async (site) => {
      const positions = [await site.stream(FIRST, MIB), await site.stream(FIRST, MIB), await site.stream(FIRST, MIB)];
      expect(site.drive.wear.flushes).toBe(0);
      await site.library.flush(FIRST, positions);
      expect([site.drive.wear.flushes, site.drive.bufferedObjects]).toEqual([1, 0]);
      const { objects } = site.room.cartridge(FIRST);
      expect(objects.filter(({ length }) => length === 256 * 1024)).toHaveLength(9);
    }));

  it('undoes the fixed blocks and unbuffered writes that another program has set', () =>
    atSite({}, async (site) => {
      Object.assign(site.drive.settings, { blockBytes: 512, buffered: false });
      await site.write(FIRST, 'one');
      expect(site.drive.settings).toMatchObject({ blockBytes: 0, buffered: true });
    }));

  it('is not misled by block protection that another program has left on', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'one');
      await sleep(site.clock, 5 * MINUTE);
      Object.assign(site.drive.settings, { protectsWrites: true, protectsReads: true });
      await site.write(FIRST, 'two');
      expect(await site.texts(FIRST)).toEqual(['one', 'two']);
    }));

  it('understands sense data in the descriptor format', () =>
    atSite({ descriptorSense: true, capacityBytes: MIB, settings: { cartridge_size: 64 * MIB } }, async (site) => {
      const positions = await fill(site, 300_000);
      await site.library.flush(FIRST, positions);
      await site.startElsewhere();
      expect(await site.library.positions(0, FIRST)).toEqual(positions);
    }));

  it.each(LIKES)('keeps all before an early warning, and leaves room for the index (%s)', (like) =>
    atSite({ like, capacityBytes: 2 * MIB, settings: { cartridge_size: 64 * MIB } }, async (site) => {
      const positions = await fill(site, 600_000);
      await site.library.flush(FIRST, positions);
      expect(positions).toHaveLength(3);
      await site.startElsewhere();
      expect(await site.library.positions(0, FIRST)).toEqual(positions);
      await expect(site.stream(FIRST, 600_000)).rejects.toMatchObject({ fault: 'end-of-tape' });
      expect(await site.library.positions(0, FIRST)).toEqual(positions);
    }),
  );

  it.each(['lto', 'mhvtl'] as const)('keeps what was flushed when the tape ends with no warning (%s)', (like) =>
    atSite({ like, capacityBytes: 2 * MIB, reserveBytes: 0, settings: { cartridge_size: 64 * MIB } }, async (site) => {
      await site.write(FIRST, 'one');
      const positions = await fill(site, 600_000);
      await expect(site.library.flush(FIRST, positions)).rejects.toMatchObject({ fault: 'end-of-tape' });
      await site.startElsewhere();
      expect(await site.texts(FIRST)).toEqual(['one']);
    }),
  );

  it('reads a write-protected cartridge, and writes to it once its tab is back', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'one');
      await site.write(SECOND, 'other');
      site.room.cartridge(FIRST).writeProtected = true;
      await expect(site.write(FIRST, 'two')).rejects.toMatchObject(failure('offline', /write-protected\. Slide/));
      await expect(site.library.erase(0, FIRST)).rejects.toThrow('write-protected');
      expect(await site.texts(FIRST)).toEqual(['one']);
      await site.texts(SECOND);
      site.room.cartridge(FIRST).writeProtected = false;
      site.library.changer.import(FIRST);
      await site.write(FIRST, 'two');
      expect(await site.texts(FIRST)).toEqual(['one', 'two']);
    }));

  it.each(['lto', 'mhvtl'] as const)('appends to WORM, also after a crash, and never erases it (%s)', (like) =>
    atSite({ like }, async (site) => {
      // Its barcode does not give it away.
      site.room.put(site.room.buy({ worm: true, barcode: 'ONCE' }), 'slot');
      await site.library.refresh();
      await site.write('ONCE', 'one');
      await site.killDuring(() => site.stream('ONCE', MIB), 'WRITE', 2);
      await site.start();
      await site.write('ONCE', 'two');
      await expect(site.library.erase(0, 'ONCE')).rejects.toMatchObject(failure('refused', /write-once/));
      expect(await site.library.retention('ONCE')).toMatchObject({ kind: 'locked' });
      expect(await site.texts('ONCE')).toEqual(['one', 'two']);
    }),
  );

  it('waits out the two hours that a new cartridge takes at its first load', () =>
    atSite({ timed: true }, async (site) => {
      site.room.cartridge(FIRST).brandNew = true;
      await site.write(FIRST, 'one');
      expect(site.clock.elapsedUs / 1000).toBeGreaterThan(120 * MINUTE);
    }));
});

describe('a fault in mid-write', () => {
  /** One block is flushed, one is in the drive's buffer, and a third is on its way when `strike` is called. */
  async function interrupted(site: Site, strike: () => void): Promise<unknown> {
    await site.write(FIRST, 'kept');
    const buffered = await site.stream(FIRST, 'buffered');
    site.before('WRITE', 2, strike);
    const error = await site.stream(FIRST, MIB).catch((thrown: unknown) => thrown);
    await expect(site.library.flush(FIRST, [buffered])).rejects.toThrow('DRIVEA0');
    await site.write(FIRST, 'later');
    await expect(site.library.flush(FIRST, [buffered])).rejects.toThrow('DRIVEA0');
    await site.startElsewhere();
    expect(await site.texts(FIRST)).toEqual(['kept', 'later']);
    return error;
  }

  const once = (outcome) => (site: Site) => site.drive.faults.push({ outcome });
  it.each<[string, (site: Site) => unknown, RegExp]>([
    ['a reset', ({ room }) => room.reset(), /was reset.*Try again/],
    ['a reset that spares some of the buffer', ({ room }) => room.reset({ kept: 2 }), /was reset/],
    ['a power cut', ({ room }) => room.reset({ powerLost: true, kept: 2 }), /was reset/],
    ['new device paths', ({ room }) => room.renumber(), /ENODEV/],
    ['a time-out', once('time-out'), /did not answer in time.*Switch it off and on/],
    ['a lost command', once('lost command'), /connection to it failed.*cable/],
    ['a lost reply', once('lost reply'), /connection to it failed/],
    ['an aborted command', once(SENSE.aborted), /gave the command up/],
    ['a write error', once(SENSE.writeError), /tape is damaged.*sense 0?3\/0c\/00.*Clean the drive/i],
    ['a hardware error', once(SENSE.internalFailure), /hardware fault.*serviced/],
  ])('%s loses only what was not flushed, and says what to do', (_, strike, words) =>
    atSite({ drives: 1 }, async (site) => {
      expect(await interrupted(site, () => strike(site))).toMatchObject({ message: expect.stringMatching(words) });
    }),
  );

  it.each(['busy', 'recovered'] as const)('%s does no harm', (outcome) =>
    atSite({}, async (site) => {
      const text = 'x'.repeat(600_000);
      for (const command of ['WRITE', 'READ'] as const)
        site.drive.faults.push({ command, outcome, after: 3, times: 2 });
      await site.write(FIRST, text);
      expect(await site.texts(FIRST)).toEqual([text]);
      expect(site.drive.faults).toEqual([]);
    }),
  );

  it('a reset just before the flush is not taken for a flush', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'kept');
      site.before('WRITE FILEMARKS', 0, () => site.room.reset());
      await expect(site.write(FIRST, 'lost')).rejects.toThrow('was reset');
      expect(await site.texts(FIRST)).toEqual(['kept']);
    }));

  it('a reset whose unit attention went to another program does not cost the label', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'kept');
      await site.stream(FIRST, 'lost');
      site.drive.reset();
      site.drive.swallowAttentions('host');
      await expect(site.stream(FIRST, 'refused')).rejects.toThrow('not as Varve left it');
      await site.write(FIRST, 'later');
      expect(await site.texts(FIRST)).toEqual(['kept', 'later']);
    }));

  it('a buffered record that the drive fails to write later fails its flush', () =>
    atSite({ bufferBytes: MIB / 2 }, async (site) => {
      await site.write(FIRST, 'kept');
      const position = await site.stream(FIRST, 'lost');
      site.room.cartridge(FIRST).unwritable.add(position);
      await expect(site.stream(FIRST, 2 * MIB)).rejects.toMatchObject(failure('bad-block', /an earlier write/));
      await expect(site.library.flush(FIRST, [position])).rejects.toMatchObject({ fault: 'bad-block' });
      expect(site.library.problems()).toContainEqual(expect.stringMatching(/A00001L9 is damaged.*repack/));
      expect(await site.texts(FIRST)).toEqual(['kept']);
    }));

  it.each(LIKES)('after kill -9 at any command, the true end of the data is found (%s)', async (like) => {
    const moments = [...[0, 1, 2, 3, 4].map((passed) => ['WRITE', passed] as const), ['WRITE FILEMARKS', 0] as const];
    for (const [command, passed] of moments) {
      await atSite({ like }, async (site) => {
        await site.write(FIRST, 'kept');
        await site.killDuring(() => site.write(FIRST, 'x'.repeat(600_000)), command, passed);
        await site.start();
        await site.write(FIRST, 'later');
        await site.startElsewhere();
        const whole = command === 'WRITE FILEMARKS' ? [600_000] : [];
        expect((await site.texts(FIRST)).map(({ length }) => length)).toEqual([4, ...whole, 5]);
      });
    }
  });
});

describe('sharing a drive', () => {
  it('holds it reserved while it is in use, and leaves it to others when idle or closed', () =>
    atSite({}, async (site) => {
      const { drive, room } = site;
      const held = () => [drive.reservations.holder, drive.removalPrevented, room.bus().openDevices.length];
      await site.stream(FIRST, 'one');
      expect(held()).toEqual(['host', true, 1]);
      await sleep(site.clock, 5 * MINUTE);
      expect(held()).toEqual([undefined, false, 0]);
      await site.stream(FIRST, 'two');
      await site.library.close();
      expect(held()).toEqual([undefined, false, 0]);
    }));

  it('moves nothing into a drive that another machine has reserved', () =>
    atSite({ drives: 1 }, async (site) => {
      site.drive.reservations.reserve('other');
      await expect(site.write(FIRST, 'one')).rejects.toMatchObject(
        failure('unreachable', /another machine has reserved/),
      );
      expect(site.room.changer!.moves).toBe(0);
      site.drive.reservations.release('other');
      await site.write(FIRST, 'one');
    }));

  it.each(LIKES)('appends at the end although another program has wound the tape back (%s)', (like) =>
    atSite({ like }, async (site) => {
      await site.write(FIRST, 'one');
      site.drive.windTo(1);
      await site.write(FIRST, 'two');
      expect(await site.texts(FIRST)).toEqual(['one', 'two']);
    }),
  );

  it('does not write behind what another program has appended', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'one');
      await sleep(site.clock, 5 * MINUTE);
      const cartridge = site.room.cartridge(FIRST);
      cartridge.fill([...cartridge.objects, Buffer.alloc(10_240, 1), 'filemark']).foreign = true;
      await expect(site.write(FIRST, 'two')).rejects.toMatchObject({ fault: 'end-of-tape' });
      expect(await site.texts(FIRST)).toEqual(['one']);
    }));
});

describe('damage', () => {
  const TEXTS = ['one', 'x'.repeat(600_000), 'three'];
  async function written(site: Site): Promise<number[]> {
    const positions: number[] = [];
    for (const text of TEXTS) positions.push(await site.write(FIRST, text));
    return positions;
  }

  it.each(['unreadable', 'rotten', 'flipped on the cable'])('a record that is %s costs only its block', (how) =>
    atSite({}, async (site) => {
      const [, long, last] = await written(site);
      const cartridge = site.room.cartridge(FIRST);
      if (how === 'unreadable') cartridge.unreadable.add(long + 1);
      else if (how === 'rotten') cartridge.rot(long + 1, 5000);
      else site.drive.faults.push({ command: 'READ', outcome: 'flipped bit', after: 1 });
      await expect(site.library.read(0, FIRST, long)).rejects.toMatchObject({ fault: 'bad-block' });
      expect(String(await site.library.read(0, FIRST, last))).toBe('three');
    }),
  );

  it.each([
    ['the first label', () => 0],
    ['the last index', (records: number) => records - 1],
  ])('every block is listed although %s is unreadable', (_, pick) =>
    atSite({}, async (site) => {
      await written(site);
      const cartridge = site.room.cartridge(FIRST);
      cartridge.unreadable.add(pick(cartridge.objects.length));
      await site.startElsewhere();
      expect(await site.texts(FIRST)).toEqual(TEXTS);
    }),
  );

  it('reports what TapeAlert says, though the drive says it only once', () =>
    atSite({}, async (site) => {
      site.drive.alerts.add(ALERT.cleanNow).add(ALERT.mediaLife);
      await written(site);
      expect(site.library.problems()).toEqual([
        expect.stringMatching(/^Cartridge A00001L9 is at or near the end of its life/),
        expect.stringMatching(/^The drive DRIVEA0 needs cleaning/),
      ]);
      site.kill();
      await site.start();
      expect(site.library.problems()).toEqual([expect.stringMatching(/^Cartridge A00001L9 is at or near the end/)]);
      site.library.changer.export(FIRST);
      await site.library.refresh();
      expect(site.library.problems()).toEqual([]);
    }));
});
