import { expect, test } from 'vitest';
import type { SimulatedFault } from '../../devices/library.js';
import { KIB, Store } from '../sim/store.js';
import { mounted } from '../support/mount.js';

const statesOf = ({ hsm }: Store) => hsm.cartridges.all().map(({ label }) => hsm.map.cartridge(label).state);

test.each<[string, number, (label: string) => SimulatedFault]>([
  ['a bad block', 1, (label) => ({ kind: 'bad-block', label })],
  ['a bad block', 2, (label) => ({ kind: 'bad-block', label })],
  ['the end of the tape', 1, (label) => ({ kind: 'early-end', label, atBytes: 0 })],
])('when every write meets %s, no cartridge is given up (%i copies)', async (_, copies, fault) => {
  const store = await Store.make({ tapes: 10, copies, limitBytes: 512 * KIB });
  const files = await store.fill('d', 10, 30 * KIB);
  for (const { label } of store.robot.cartridges()) store.robot.inject(fault(label));
  for (let tries = 0; tries < 5; tries++) await expect(store.migrate()).rejects.toThrow(/failed on every cartridge/);
  await expect(store.write('more', 512 * KIB)).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(new Set(statesOf(store))).toEqual(new Set(['blank']));

  store.robot.inject({ kind: 'clear' });
  await store.migrate();
  expect(statesOf(store).filter((state) => state !== 'blank')).toEqual(Array(copies).fill('open'));
  expect(await store.unreadable(files)).toEqual([]);
  expect(await store.problems()).toEqual([]);
});

test('however many cartridges are bad, trying again finds a good one', async () => {
  const store = await Store.make({ tapes: 8 });
  const files = await store.fill('d', 1, 30 * KIB);
  for (const { label } of store.robot.cartridges().slice(0, -1)) store.robot.inject({ kind: 'bad-block', label });
  for (let tries = 0; tries < 3; tries++) await expect(store.migrate()).rejects.toThrow(/bad block/);
  await store.migrate();
  expect(statesOf(store).at(-1)).toBe('open');
  expect(await store.unreadable(files)).toEqual([]);
});

test('a job that can write to no cartridge stops and names the fault, and works once that is mended', async () => {
  const v = await mounted({ init: ['--tapes', '5'] });
  await v.sh('echo first > first; varve sync .; head -c 1M /dev/urandom > f');
  const cartridges = async () => (await v.client.call('libraryStatus', {})).cartridges;
  const before = await cartridges();
  for (const { label } of before) await v.client.call('libraryFault', { fault: { kind: 'bad-block', label } });
  expect(await v.attempt('sync', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringMatching(/has a bad block/) });
  expect((await cartridges()).map(({ state }) => state)).toEqual(before.map(({ state }) => state));
  await v.client.call('libraryFault', { fault: { kind: 'clear' } });
  await v.client.call('sync', {});
  expect((await v.status()).library.blank_cartridges).toBe(4);
});
