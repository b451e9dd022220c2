// A changer, and the people who open it.
import { describe, expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { SENSE } from '../support/scsi/sense.js';
import { atSite, failure, FIRST, MINUTE, SECOND, type Site, THIRD } from './site.js';

const places = ({ library }: Site) =>
  Object.fromEntries(library.cartridges().map(({ label, place }) => [label, place]));

describe('the inventory', () => {
  it('goes by barcodes, loads nothing, and leaves out cleaning cartridges', () =>
    atSite({ cartridges: 2 }, async (site) => {
      site.room.put(site.room.buy({ barcode: 'CLN001L1' }), 'slot');
      await site.library.refresh();
      expect(site.library.cartridges()).toMatchObject([FIRST, SECOND].map((label) => ({ label, unread: true })));
      await expect(site.write('CLN001L1', 'one')).rejects.toMatchObject({ fault: 'offline' });
      expect(site.room.changer!.moves).toBe(0);
    }));

  it('uses no cartridge whose barcode is missing or is there twice', () =>
    atSite({ cartridges: 2 }, async (site) => {
      for (const barcode of ['', FIRST]) site.room.put(site.room.buy({ barcode }), 'slot');
      await site.library.refresh();
      expect(Object.keys(places(site))).toEqual([SECOND]);
      expect(site.library.problems().join()).toMatch(/two cartridges A00001L9.*no usable barcode at address 4098/);
    }));

  it.each(['lto', 'mhvtl'] as const)('takes out a cleaning cartridge that was left in a drive (%s)', (like) =>
    atSite({ like, drives: 1, timed: true }, async (site) => {
      const cleaner = site.room.put(site.room.buy({ barcode: 'CLN001L1' }), 'drive');
      await site.write(FIRST, 'one');
      expect(site.room.placeOf(cleaner)).toBe('slot');
    }),
  );
});

describe('several drives', () => {
  it.each(['lto', 'tgt', 'mhvtl'] as const)('are paired with their places by serial number (%s)', (like) =>
    atSite({ like, drives: 3, timed: true }, async (site) => {
      const labels = [FIRST, SECOND, THIRD];
      await Promise.all(labels.map((label, drive) => site.write(label, label, drive)));
      expect(site.room.drives.map(({ cartridge }) => cartridge?.barcode)).toEqual(labels);
      expect(site.library.drives().map(({ loaded }) => loaded)).toEqual(labels);
    }),
  );

  it('are found again at other paths', () =>
    atSite({}, async (site) => {
      await Promise.all([site.write(FIRST, 'one', 0), site.write(SECOND, 'two', 1)]);
      await sleep(site.clock, 5 * MINUTE);
      site.room.renumber();
      await Promise.all([site.write(FIRST, 'three', 0), site.write(THIRD, 'four', 1)]);
      expect([await site.texts(FIRST), await site.texts(THIRD)]).toEqual([['one', 'three'], ['four']]);
    }));

  it('are not guessed at when the changer does not name them', () =>
    atSite({}, async (site) => {
      site.room.changer!.namesDrives = false;
      await site.start();
      expect(site.library.absence()?.message).toMatch(/No drive of the changer CHANGERA.*`drives` in varve.toml/);
    }));

  it('write nothing when the admin has listed them in the wrong order', () =>
    atSite({ settings: { drives: ['DRIVEA1', 'DRIVEA0'] } }, async (site) => {
      const { room } = site;
      room.changer!.namesDrives = false;
      await site.start();
      await expect(site.write(FIRST, 'one', 0)).rejects.toThrow('did not arrive');
      await expect(site.write(SECOND, 'two', 1)).rejects.toThrow('DRIVEA');
      expect(room.cartridges.map(({ usedBytes }) => usedBytes)).toEqual([0, 0, 0, 0]);
    }));

  it('go on without one that has failed, and take its cartridge', () =>
    atSite({}, async (site) => {
      await site.write(FIRST, 'one');
      site.drive.faults.push({ command: 'WRITE', outcome: SENSE.internalFailure, times: Infinity });
      await expect(site.write(FIRST, 'two')).rejects.toMatchObject(failure('dead-drive', /DRIVEA0.*hardware fault/));
      expect(site.library.drives().map(({ working }) => working)).toEqual([false, true]);
      await site.write(FIRST, 'two', 1);
      expect(await site.texts(FIRST)).toEqual(['one', 'two']);
    }));
});

describe('cartridges that are moved by hand', () => {
  it('are found in their new slots', () =>
    atSite({ drives: 1 }, async (site) => {
      for (const label of [FIRST, SECOND, THIRD]) await site.write(label, label);
      site.room.swap(site.room.cartridge(FIRST), site.room.cartridge(SECOND));
      expect([await site.texts(FIRST), await site.texts(SECOND)]).toEqual([[FIRST], [SECOND]]);
    }));

  it.each(['lto', 'tgt', 'mhvtl'] as const)('are not taken for the one that was in the drive (%s)', (like) =>
    atSite({ like, drives: 1 }, async (site) => {
      const { room } = site;
      await site.write(FIRST, 'one');
      room.swap(room.cartridge(FIRST), room.put(room.borrow('tar'), 'slot'));
      await site.write(FIRST, 'two');
      expect(await site.texts(FIRST)).toEqual(['one', 'two']);
    }),
  );

  it('are not mistaken when they are swapped just before the arm takes one', () =>
    atSite({ drives: 1 }, async (site) => {
      const { room } = site;
      site.before('MOVE MEDIUM', 0, () => {
        room.swap(room.cartridge(FIRST), room.cartridge(SECOND));
        room.changer!.swallowAttentions('host');
      });
      await site.write(FIRST, 'one');
      expect([FIRST, SECOND].map((label) => room.cartridge(label).usedBytes > 0)).toEqual([true, false]);
    }));

  it('go to another slot when their own was filled', () =>
    atSite({ drives: 1 }, async (site) => {
      await site.write(FIRST, 'one');
      site.room.put(site.room.buy(), 'slot', 0);
      await site.write(SECOND, 'two');
      expect(await site.texts(FIRST)).toEqual(['one']);
    }));

  it('are missing while they are out', () =>
    atSite({ drives: 1 }, async (site) => {
      for (const label of [FIRST, SECOND]) await site.write(label, label);
      const cartridge = site.room.put(site.room.cartridge(FIRST), 'shelf');
      await expect(site.texts(FIRST)).rejects.toMatchObject(failure('offline', /A00001L9 is missing/));
      site.room.put(cartridge, 'slot');
      await site.library.refresh();
      expect(await site.texts(FIRST)).toEqual([FIRST]);
    }));

  it('are not written when their barcodes were swapped', () =>
    atSite({ drives: 1 }, async (site) => {
      for (const label of [FIRST, SECOND, THIRD]) await site.write(label, label);
      const [one, other] = site.room.cartridges;
      Object.assign(one, { barcode: SECOND, foreign: true });
      Object.assign(other, { barcode: FIRST, foreign: true });
      await expect(site.write(FIRST, 'more')).rejects.toThrow('under another barcode');
      await expect(site.library.erase(0, SECOND)).rejects.toThrow('under another barcode');
    }));
});

describe('mail slots', () => {
  it('hand out a cartridge, also from a drive, and take it in again', () =>
    atSite({}, async (site) => {
      const { room, library } = site;
      const cartridge = room.cartridge(FIRST);
      await site.write(FIRST, 'one');
      library.changer.export(FIRST);
      await library.refresh();
      expect([room.placeOf(cartridge), places(site)[FIRST]]).toEqual(['mail', 'exported']);
      room.put(cartridge, 'shelf');
      await expect(site.texts(FIRST)).rejects.toMatchObject(failure('offline', /is exported/));
      library.changer.import(FIRST);
      await library.refresh();
      expect(library.problems()).toEqual([expect.stringMatching(/^Put A00001L9 in the changer/)]);
      room.put(cartridge, 'mail');
      await library.refresh();
      expect([room.placeOf(cartridge), library.problems(), await site.texts(FIRST)]).toEqual(['slot', [], ['one']]);
    }));

  it('ask to be emptied when more cartridges leave than they hold', () =>
    atSite({ mailSlots: 1 }, async ({ room, library }) => {
      for (const label of [FIRST, SECOND]) library.changer.export(label);
      await library.refresh();
      expect(library.problems()).toEqual([expect.stringMatching(/^No mail slot .* is free for A00002L9/)]);
      room.put(room.cartridge(FIRST), 'shelf');
      await library.refresh();
      expect([room.placeOf(room.cartridge(SECOND)), library.problems()]).toEqual(['mail', []]);
    }));

  it('offer new cartridges, which are used only once they are added', () =>
    atSite({}, async (site) => {
      const { barcode } = site.room.put(site.room.buy(), 'mail');
      await site.library.refresh();
      await expect(site.write(barcode, 'one')).rejects.toMatchObject({ fault: 'offline' });
      expect(await site.library.changer.add({ count: 1, pool: 'second' })).toEqual([barcode]);
      await site.write(barcode, 'one');
      expect(site.cartridge(barcode).pool).toBe('second');
    }));
});

describe('a changer in trouble', () => {
  it.each<[string, (site: Site, on: boolean) => unknown, RegExp]>([
    ['its door is open', ({ room }, on) => (room.changer!.doorOpen = on), /needs a person.*front panel/],
    ['it is broken', ({ room }, on) => (room.changer!.broken = on), /hardware fault/],
    ['it is unplugged', ({ room }, on) => room[on ? 'unplug' : 'plugIn'](room.changer!), /CHANGERA.*cable/],
  ])('blames no cartridge and no drive while %s', (_, trouble, words) =>
    atSite({}, async (site) => {
      trouble(site, true);
      await expect(site.write(FIRST, 'one')).rejects.toMatchObject(failure('unreachable', words));
      trouble(site, false);
      await site.write(FIRST, 'one');
      expect(site.library.problems()).toEqual([]);
    }),
  );

  it('finds the cartridge after a move whose reply was lost', () =>
    atSite({}, async (site) => {
      site.room.changer!.faults.push({ command: 'MOVE MEDIUM', outcome: 'lost reply' });
      await expect(site.write(FIRST, 'one')).rejects.toMatchObject({ fault: 'unreachable' });
      await site.write(FIRST, 'one', 1);
      expect(site.room.changer!.moves).toBe(1);
    }));

  it('is absent until it is plugged in', () =>
    atSite({}, async (site) => {
      site.room.unplug(site.room.changer!);
      await site.start();
      expect(site.library.absence()?.message).toMatch(/serial number CHANGERA.*varve library scan/);
      site.room.plugIn(site.room.changer!);
      await site.library.refresh();
      expect(site.library.cartridges()).toHaveLength(4);
    }));
});
