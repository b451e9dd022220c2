// `library scan` and `library selftest`, below the command line.
import { describe, expect, it } from 'vitest';
import { scan } from '../../devices/scsi/inspect/scan.js';
import { SelfTest, type SelfTestOptions } from '../../devices/scsi/inspect/selftest.js';
import { STRANGERS } from '../support/scsi/cartridge.js';
import { ALERT } from '../support/scsi/drive.js';
import { atSite, FIRST, MIB, SECOND, type Site, THIRD } from './site.js';

async function selfTest({ room, clock }: Site, options: Partial<SelfTestOptions> = {}) {
  const usual = { sizeBytes: MIB, signal: new AbortController().signal, onStep() {} };
  const test = new SelfTest({ bus: room.bus(), serial: room.serial, clock, ...usual, ...options });
  try {
    await test.run(await test.plan());
  } finally {
    await test.close();
  }
  expect(room.bus().openDevices).toEqual([]);
  const failed = test.steps.filter(({ ok }) => !ok).map(({ name, detail }) => `${name}: ${detail}`);
  return { steps: test.steps, cartridge: test.cartridge, failed };
}

describe('scan', () => {
  it('names each library, and moves nothing', () =>
    atSite({ cartridges: 2 }, async ({ room, clock }) => {
      expect(await scan(room.bus(), clock)).toMatchObject([
        { kind: 'changer', library: 'scsi:CHANGERA', inventory: { slots: 6, drives: 2, barcodes: [FIRST, SECOND] } },
        { serial: 'DRIVEA0', library: 'scsi:CHANGERA', inChanger: true, path: '/dev/sg3' },
        { serial: 'DRIVEA1', library: 'scsi:CHANGERA', inChanger: true, path: '/dev/sg2' },
      ]);
      expect(room.changer!.moves).toBe(0);
    }));

  it('says why it cannot ask a device, and disturbs no write', () =>
    atSite({}, async (site) => {
      const { room, clock } = site;
      const position = await site.stream(FIRST, 'one');
      room.changer!.doorOpen = true;
      room.bus().forbidden.add('/dev/sg2');
      const problems = (await scan(room.bus(), clock)).map(({ problem }) => problem);
      expect(problems).toEqual([/needs a person/, /EACCES/, /EBUSY/].map((words) => expect.stringMatching(words)));
      await site.library.flush(FIRST, [position]);
    }));
});

describe('selftest', () => {
  it.each(['lto', 'tgt', 'mhvtl'] as const)('tries each drive, and leaves its cartridge to any store (%s)', (like) =>
    atSite({ like, timed: true }, async (site) => {
      const { steps, cartridge, failed } = await selfTest(site);
      expect([cartridge, failed]).toEqual([FIRST, []]);
      expect(steps.filter(({ name }) => name === 'read').map(({ drive }) => drive)).toEqual(['DRIVEA0', 'DRIVEA1']);
      expect(site.room.drives.map((drive) => drive.cartridge)).toEqual([undefined, undefined]);
      await site.write(FIRST, 'one');
      expect(await site.texts(FIRST)).toEqual(['one']);
    }),
  );

  it('passes over every cartridge that is not blank, or could not be made blank again', () =>
    atSite({ drives: 1, cartridges: 3 }, async (site) => {
      const { room, library } = site;
      await site.write(FIRST, 'emptied, and still ours');
      await library.erase(0, FIRST);
      await library.close();
      STRANGERS.zeros(room.cartridge(SECOND));
      room.cartridge(THIRD).writeProtected = true;
      for (const barcode of ['A0WORMLZ', 'A1WORM']) room.put(room.buy({ worm: true, barcode }), 'slot');
      for (const cartridge of room.cartridges) cartridge.foreign = true;
      expect((await selfTest(site)).failed).toEqual([
        expect.stringMatching(/^load: No blank .*1L9 belongs to a Varve.*2L9 holds data.*write-protected.*write-once/),
      ]);
      const { barcode } = room.put(room.buy({ barcode: 'NEW' }), 'slot');
      expect(await selfTest(site)).toMatchObject({ cartridge: barcode, failed: [] });
      expect((await selfTest(site, { cartridge: SECOND })).failed).toEqual([expect.stringContaining('No blank')]);
      await expect(selfTest(site, { cartridge: 'NONE' })).rejects.toThrow('has no cartridge NONE');
    }));

  it('uses what a drive alone holds, if that is blank', () =>
    atSite({ alone: true }, async (site) => {
      const { room, operator } = site;
      expect((await selfTest(site)).failed).toEqual([expect.stringContaining('holds no cartridge')]);
      operator.insert(room.borrow('tar'));
      expect((await selfTest(site)).failed).toEqual([expect.stringContaining('a tar archive, and was left alone')]);
      operator.insert(room.buy());
      for (let count = 0; count < 2; count++) expect((await selfTest(site)).failed).toEqual([]);
    }));

  it('stops writing at an early warning', () =>
    atSite({ like: 'tgt', drives: 1, capacityBytes: MIB }, async (site) => {
      const { steps, failed } = await selfTest(site, { sizeBytes: 4 * MIB });
      expect([failed, steps[1].detail]).toEqual([[], expect.stringContaining('up to the early warning')]);
    }));

  it.each<[string, (site: Site, stop: () => void) => unknown, RegExp]>([
    ['damage', ({ drive }) => drive.faults.push({ command: 'WRITE', outcome: 'flipped bit', after: 5 }), /damaged/],
    ['a reset', (site) => site.before('WRITE', 4, () => site.room.reset({ kept: 3 })), /^write: .*was reset/],
    ['a time-out', ({ drive }) => drive.faults.push({ command: 'WRITE FILEMARKS', outcome: 'time-out' }), /^flush/],
    ['an alert', ({ drive }) => drive.alerts.add(ALERT.cleanNow), /^alerts: The drive needs cleaning/],
    ['an interrupt', (site, stop) => site.before('WRITE', 4, stop), /^write: stopped/],
  ])('reports %s, and still leaves the cartridge blank', (_, arrange, words) =>
    atSite({ drives: 1 }, async (site) => {
      const cancel = new AbortController();
      arrange(site, () => cancel.abort(new Error('stopped')));
      expect((await selfTest(site, { signal: cancel.signal })).failed).toEqual([expect.stringMatching(words)]);
      await site.write(FIRST, 'one');
    }),
  );
});
