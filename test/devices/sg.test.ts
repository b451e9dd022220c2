// What can be checked of the sg bus on a kernel without SCSI. `npm run test:tape` has the rest.
import { existsSync, mkdirSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { SgBus } from '../../devices/scsi/sg/bus.js';
import { scratch } from '../support/mount.js';

function machineWith(files: Record<string, string>) {
  const home = scratch();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(home, name)), { recursive: true });
    writeFileSync(join(home, name), text);
  }
  const dev = join(home, 'dev');
  return { bus: new SgBus(join(home, 'sys'), dev), dev };
}

it('lists devices in the order of their numbers, with their types', async () => {
  const { bus, dev } = machineWith({
    'sys/class/scsi_generic/sg10/device/type': '8\n',
    'sys/class/scsi_generic/sg2/device/type': '1\n',
  });
  const paths = await bus.paths();
  expect(paths).toEqual([join(dev, 'sg2'), join(dev, 'sg10')]);
  expect(await Promise.all(paths.map((path) => bus.typeOf(path)))).toEqual([1, 8]);
});

it('asks for the sg driver only on a machine that has tape hardware', async () => {
  expect(await machineWith({}).bus.paths()).toEqual([]);
  expect(await machineWith({ 'sys/class/scsi_device/0:0:0:0/device/type': '0\n' }).bus.paths()).toEqual([]);
  await expect(machineWith({ 'sys/class/scsi_device/0:0:0:0/device/type': '1\n' }).bus.paths()).rejects.toThrow(
    'sudo modprobe sg',
  );
});

it('refuses a node that is not an sg device, and leaves nothing open', async () => {
  const { bus, dev } = machineWith({
    'sys/class/scsi_generic/sg0/device/device_busy': '0\n',
    'sys/class/scsi_generic/sg0/device/scsi_tape/nst0/dev': '9:128\n',
    'dev/sg0': '',
    'dev/nst0': '',
  });
  await expect(bus.open(join(dev, 'sg0'))).rejects.toThrow('is not a SCSI generic device');
  const held = readdirSync('/proc/self/fd')
    .map((fd) => `/proc/self/fd/${fd}`)
    .filter(existsSync)
    .map((fd) => readlinkSync(fd));
  expect(held.filter((path) => path.startsWith(dev))).toEqual([]);
});
