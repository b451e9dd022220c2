// Cartridges that are not this store's. The fake records any change to one as a violation.
import { expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { type Stranger, STRANGERS } from '../support/scsi/cartridge.js';
import { atSite, failure, FIRST, MINUTE, SECOND, type Site } from './site.js';

const { signal } = new AbortController();
const KINDS = Object.keys(STRANGERS) as Stranger[];
const HOLDS: Partial<Record<Stranger, string>> = { tar: 'a tar archive', ltfs: 'the LTFS volume A00005' };

async function expectLeftAlone(site: Site, label: string, holds = ''): Promise<void> {
  const refusal = failure('offline', new RegExp(`holds ${holds}.*varve library erase MNT ${label}`));
  await expect(site.write(label, 'one')).rejects.toMatchObject(refusal);
  await expect(site.library.erase(0, label)).rejects.toMatchObject(refusal);
}

for (const like of ['lto', 'tgt'] as const) {
  it.each(KINDS)(`leaves alone a cartridge with %s on it (${like})`, (kind) =>
    atSite({ like }, async (site) => {
      const { barcode } = site.room.put(site.room.borrow(kind), 'slot');
      await site.library.refresh();
      await expectLeftAlone(site, barcode, HOLDS[kind]);
      expect(site.cartridge(barcode).foreign).toBeDefined();
      expect(await site.library.positions(0, barcode)).toEqual([]);
    }),
  );
}

it('leaves alone a cartridge whose first partition is empty', () =>
  atSite({}, async (site) => {
    Object.assign(site.room.cartridge(FIRST), { partitions: 2, foreign: true });
    await expectLeftAlone(site, FIRST, 'the partitions of another program');
  }));

it('leaves alone a cartridge that the drive cannot load', () =>
  atSite({}, async (site) => {
    Object.assign(site.room.cartridge(FIRST), { incompatible: true, foreign: true });
    await expectLeftAlone(site, FIRST, 'something that the drive cannot read');
    await site.write(SECOND, 'one');
  }));

it("reads another store's cartridges, and writes neither them nor those that it has emptied", () =>
  atSite({}, async (site) => {
    for (const label of [FIRST, SECOND]) await site.write(label, 'theirs');
    await site.library.erase(0, SECOND);
    await site.startElsewhere('another');
    for (const label of [FIRST, SECOND]) {
      site.room.cartridge(label).foreign = true;
      await expectLeftAlone(site, label);
    }
    expect(await site.texts(FIRST)).toEqual(['theirs']);
  }));

it.each(['in a slot', 'in an idle drive'])('reads a blank cartridge again that was written %s', (where) =>
  atSite({ drives: 1 }, async (site) => {
    await site.library.positions(0, FIRST);
    await (where === 'in a slot' ? site.write(SECOND, 'one') : sleep(site.clock, 5 * MINUTE));
    STRANGERS.tar(site.room.cartridge(FIRST)).foreign = true;
    await expectLeftAlone(site, FIRST, 'a tar archive');
  }),
);

it('leaves alone a cartridge of its own that another program has overwritten', () =>
  atSite({ drives: 1 }, async (site) => {
    for (const label of [FIRST, SECOND]) await site.write(label, 'one');
    STRANGERS.tar(site.room.cartridge(FIRST)).foreign = true;
    await expectLeftAlone(site, FIRST, 'a tar archive');
  }));

it.each(KINDS)('overwrites a cartridge with %s on it when it is named', (kind) =>
  atSite({}, async (site) => {
    const { changer } = site.library;
    const cartridge = site.room.put(site.room.borrow(kind), 'slot');
    await site.library.refresh();
    const seen = await changer.stranger(cartridge.barcode, 'ours', signal);
    cartridge.foreign = false;
    await changer.overwrite(cartridge.barcode, seen!, signal);
    await site.write(cartridge.barcode, 'one');
    await site.startElsewhere();
    expect([await site.texts(cartridge.barcode), cartridge.partitions]).toEqual([['one'], 1]);
  }),
);

it('does not overwrite another cartridge than the one that the admin was shown', () =>
  atSite({}, async ({ room, library }) => {
    const shown = room.put(room.borrow('tar'), 'slot');
    await library.refresh();
    const seen = await library.changer.stranger(shown.barcode, 'ours', signal);
    room.swap(shown, room.borrow('tar', { barcode: shown.barcode }));
    await expect(library.changer.overwrite(shown.barcode, seen!, signal)).rejects.toThrow('was left alone');
  }));
