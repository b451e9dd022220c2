// The store asks no more of a medium than the interface promises.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { check } from '../../fs/check/check.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import { makeFileSystem } from '../support/file-system.js';
import { CONTRACT_CARTRIDGE_BYTES, describeLibraryContract } from '../support/library-contract.js';
import { strictMedia, StrictMedium } from '../support/strict-medium.js';

describeLibraryContract('a strict medium', async () => {
  const media = strictMedia(['A', 'B', 'C'], CONTRACT_CARTRIDGE_BYTES);
  return async () => new StrictMedium(media);
});

async function storeOnStrictMedium() {
  const library = new StrictMedium(strictMedia([...'ABCDEF'], 2 ** 24));
  const scheduler = new Scheduler(library, { longestWaitSeconds: 600, clock: systemClock });
  const made = await makeFileSystem({ devices: [{ library, scheduler }], segmentBytes: 2 ** 16 });
  const { hsm, tables } = made.fs;
  const bytes = randomBytes(2 ** 21);
  await made.write('f', bytes);
  const release = async () => {
    const released = hsm.evictor.release(tables.catalog.column('SELECT id FROM slices'), await hsm.gate.prove());
    hsm.recaller.dropOverflow();
    return released;
  };
  return { ...made, library, hsm, bytes, release, isWhole: async () => (await made.read('f')).equals(bytes) };
}

test('a job of many segments takes few flushes, and is read back, repacked and verified', async () => {
  const { fs, hsm, library, bytes, release, isWhole } = await storeOnStrictMedium();
  await hsm.archive.sync();
  expect(library.cartridges()[0]!.end).toBeGreaterThan(32);
  expect(library.flushes).toBeLessThan(8);
  expect([await release(), await isWhole()]).toEqual([bytes.length, true]);
  await release();
  expect(await repack(hsm, planRepack(hsm, ['A']))).toMatchObject([{ result: 'emptied' }]);
  expect(await verify(hsm, [])).toMatchObject({ badCopies: 0, problems: [] });
  expect([await isWhole(), (await check(fs)).problems]).toEqual([true, []]);
});

test('blocks whose flush fails count as no copy, and go to another cartridge', async () => {
  const { hsm, library, bytes, release, isWhole } = await storeOnStrictMedium();
  library.fails = (_, positions) => positions.length > 1;
  await expect(hsm.archive.sync()).rejects.toThrow('lost its last blocks');
  expect(await release()).toBeLessThan(bytes.length / 2);
  expect(library.cartridges().map(({ label }) => hsm.map.cartridge(label).state)).not.toContain('full');

  library.fails = (label, positions) => label !== 'D' && label !== 'C' && positions.length > 1;
  await hsm.archive.sync();
  await release();
  expect([hsm.files.unarchivedBytes, await isWhole()]).toEqual([0, true]);
  expect(await verify(hsm, [])).toMatchObject({ badCopies: 0, problems: [] });
});
