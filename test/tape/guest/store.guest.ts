// The built command on tgt's changer and drives, with `mtx` and `mt` as witnesses.
import { afterEach, beforeEach, expect, it } from 'vitest';
import { boot, type Machine } from './machine.js';

/** Pages and kernel modules: about 70 files of 11 MB, which fill several cartridges even when compressed. */
const COPY_TREE = 'mkdir mnt/tree; cp -a /varve/docs /usr/lib/modules/*/kernel/drivers/scsi/[a-l]* mnt/tree';
const CARTRIDGE_MIB = 1;
const BARCODES = [1, 2, 3, 4, 5, 6, 7].map((number) => `A0000${number}L9`);

interface Cartridge {
  label: string;
  place: string;
  used_bytes: number;
  state: string;
}

let guest: Machine;

const sh = (script: string) => guest.sh(`mkdir -p /tmp/home/mnt; cd /tmp/home; ${script}`);
const json = async (command: string) => JSON.parse(await sh(`varve ${command} --json`));
const cartridges = async (): Promise<Cartridge[]> => (await json('library status mnt')).cartridges;
const written = async () => (await cartridges()).filter((some) => some.used_bytes > 0 && some.state !== 'foreign');

const describeTree = () =>
  sh(`cd mnt; find tree -printf '%p %y %m %U %G %l %T@\\n' | sort; find tree -type f -exec md5sum {} + | sort`);

async function states() {
  const text = await sh(
    `find mnt/tree -type f -size +0 -exec getfattr -n user.varve.state {} + | grep -oP '="\\K\\w+' | sort -u`,
  );
  return text.trim().split('\n');
}

async function makeStore(serial: string) {
  await sh(`varve init store --library scsi:${serial} --segment-size 2MiB; varve mount store mnt --background`);
  await sh(`${COPY_TREE}; sync mnt/tree`);
  const tree = await describeTree();
  expect(tree.split('\n').length).toBeGreaterThan(100);
  return tree;
}

/** Nothing is left but the cartridges: no store, and no memory of them on the machine. */
const loseTheMachine = () => sh('varve unmount mnt; rm -r store /var/lib/varve-tape');

/** Where `mtx` sees each cartridge, in Varve's words. */
async function placesByMtx() {
  const lines = (await sh('robot status')).matchAll(/^\s*(.*):Full.*VolumeTag ?= ?(\w+)/gm);
  const placeOf = (element: string) => (/^Data/.test(element) ? 'drive' : /IMPORT/.test(element) ? 'exported' : 'slot');
  return Object.fromEntries([...lines].map(([, element, label]) => [label, placeOf(element)]));
}

async function expectMtxToAgree() {
  const places = Object.fromEntries((await cartridges()).map(({ label, place }) => [label, place]));
  expect(places).toEqual(await placesByMtx());
  return places;
}

/** Kills the daemon half-way through the second cartridge. The target is held still first, so a command is under way. */
async function killInMidWrite(start: string) {
  await sh(`
    ${start}; await hold_more_than 1500
    kill -STOP $(cat /run/tgtd.pid); sleep 3; kill -KILL $(cat store/lock); kill -CONT $(cat /run/tgtd.pid)
    await test ! -e /proc/$(cat store/lock)/fd/0; varve mount store mnt --background`);
  expect(await states()).toContain('resident');
}

async function expectToReadBack(tree: string) {
  expect(await states()).toEqual(['released']);
  // The pages that the copy left in the kernel could answer in place of the tape.
  await sh('varve recall mnt/tree; echo 1 >/proc/sys/vm/drop_caches');
  expect(await describeTree()).toBe(tree);
}

async function expectToRebuild(tree: string, flags: string) {
  await loseTheMachine();
  await sh(`varve rebuild store ${flags} 2>>asked; varve mount store mnt --background`);
  await expectToReadBack(tree);
}

beforeEach(async () => void (guest = await boot()));
afterEach(() => guest.stop());

it("migrates a tree over a changer's cartridges and rebuilds from them, and leaves a tar tape unharmed", async () => {
  const [stranger] = BARCODES;
  const fingerprint = () => sh(`md5sum <$TAPES/${stranger}`);
  await sh(`library ${CARTRIDGE_MIB} ${BARCODES.join(' ')}; robot load 1 0; tar_onto 1; robot unload 1 0`);
  const before = await fingerprint();

  const tree = await makeStore('CHANGER');
  await sh('varve migrate mnt');
  const used = await written();
  expect(used.length).toBeGreaterThanOrEqual(3);
  expect(await cartridges()).toContainEqual(expect.objectContaining({ label: stranger, state: 'foreign' }));
  expect(Object.values(await expectMtxToAgree())).toContain('drive');
  await expectToReadBack(tree);
  await sh('varve verify mnt; varve drill mnt');

  const { label } = used[0];
  await sh(`varve library export mnt ${label}`);
  expect(await expectMtxToAgree()).toMatchObject({ [label]: 'exported' });
  await sh(`varve library import mnt ${label}`);
  expect(await expectMtxToAgree()).toMatchObject({ [label]: 'slot' });

  await expectToRebuild(tree, '--library scsi:CHANGER');
  await sh('varve unmount mnt; varve check store; empty_drives');

  await sh(`load ${label}; mt -f $(tape_of 1) rewind; dd if=$(tape_of 1) of=first bs=8K count=1; empty_drives`);
  expect(await sh('tr -cd "[:print:]" <first')).toContain(`"label":"${label}"`);
  expect(await fingerprint()).toBe(before);
  await sh(`load ${stranger}; tar_from 1`);
});

it('does the same after `kill -9` in the middle of a write, with a cartridge moved by hand meanwhile', async () => {
  await sh(`library ${CARTRIDGE_MIB} ${BARCODES.join(' ')}`);
  const tree = await makeStore('CHANGER');
  await killInMidWrite('varve migrate mnt --no-wait');
  await sh(`varve migrate mnt; varve unmount mnt; empty_drives; robot transfer 1 ${BARCODES.length + 1}`);
  await sh('varve mount store mnt --background');
  expect((await written()).length).toBeGreaterThanOrEqual(3);
  await expectToReadBack(tree);
  await expectMtxToAgree();
  await expectToRebuild(tree, '--library scsi:CHANGER');
});

it('does the same with a drive alone, which asks for each cartridge and refuses a tar tape', async () => {
  const fingerprint = () => sh('md5sum <$TAPES/STRANGER');
  await sh(`drive_alone; blank ${CARTRIDGE_MIB} STRANGER; put_in STRANGER; tar_onto 1`);
  const before = await fingerprint();
  const tree = await makeStore('DRIVE1');

  await sh('varve migrate mnt --no-wait; await grep -q "on a blank" store/varve.log');
  const request = /Write (\w+) on a blank cartridge, and put it in the drive DRIVE1/;
  expect(await sh('varve queue mnt')).toMatch(request);
  const [, first] = request.exec(await sh('if varve status mnt; then :; fi')) ?? [];
  await sh(`touch asked; operator ${CARTRIDGE_MIB} store/varve.log asked &>fetched &`);

  await killInMidWrite(`blank ${CARTRIDGE_MIB} ${first}; put_in ${first}`);
  await sh('varve migrate mnt');
  const labels = (await written()).map(({ label }) => label);
  expect(labels.length).toBeGreaterThanOrEqual(3);
  await sh('put_in STRANGER');
  await expectToReadBack(tree);
  await expectToRebuild(tree, `--library scsi:DRIVE1 --cartridges ${labels.join()}`);
  expect(new Set((await sh('cat fetched')).trim().split('\n'))).toEqual(new Set(labels));

  expect(await fingerprint()).toBe(before);
  await sh('varve unmount mnt; put_in STRANGER; tar_from 1');
});
