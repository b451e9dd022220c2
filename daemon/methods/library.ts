// The control methods for libraries and cartridges.
import { z } from 'zod';
import { firstOf } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { display } from '../../base/text/names.js';
import { backEndOf } from '../../devices/back-ends.js';
import { unlessAbsent } from '../../devices/library-errors.js';
import type { Changer } from '../../devices/library.js';
import { pathsOf } from '../../fs/view.js';
import type { Device } from '../../hsm/index.js';
import type { Call } from '../control/protocol.js';
import type { Progress } from '../jobs.js';
import { POOL_NAME } from '../pool-name.js';
import { requireWriter } from '../pools/arrange.js';
import { bringBack } from '../pools/off-site.js';
import { cartridgeOutlines, cartridgeRows, driveRows } from '../status/status.js';
import { addCartridges } from './add-cartridges.js';
import { method, type Service } from './method.js';

const labels = z.array(z.string().max(64));
const wait = z.boolean().default(true);
const discardUnknown = z.boolean().default(false);
const NAMED_FILES = 1000;
const SLICES_PER_BREATH = 256;

type Robot = Device & { readonly changer: Changer };

function robotsIn(devices: readonly Device[]): Robot[] {
  return devices.flatMap((device) => (device.library.changer ? [{ ...device, changer: device.library.changer }] : []));
}

function kindsOf(devices: readonly Device[]): string {
  return [...new Set(devices.map(({ library }) => backEndOf(library.location).name))].join(' and ');
}

function robotsOf({ fs: { options } }: Service): [Robot, ...Robot[]] {
  const [first, ...others] = robotsIn(options.devices);
  if (!first)
    throw new UsageError(
      `This store has no tape robot, only ${kindsOf(options.devices) || 'pools that are off site'}.`,
    );
  return [first, ...others];
}

function robotHolding({ fs: { hsm } }: Service, label: string): Robot {
  hsm.libraries.requireKnown([label]);
  const device = hsm.libraries.find(label)?.device;
  const [robot] = robotsIn(device ? [device] : []);
  if (robot) return robot;
  const [absence] = hsm.libraries.absences();
  if (absence) throw absence;
  throw new Failure(`Cartridge ${label} is in no tape robot. Put it back in its library.`);
}

async function takeInventory({ fs }: Service, robots: readonly Robot[]): Promise<void> {
  const devices = fs.options.devices.filter(({ library }) => robots.some((robot) => robot.library === library));
  await fs.hsm.libraries.refresh(devices).catch(unlessAbsent);
  for (const { scheduler } of devices) scheduler.recheck();
}

/** A drive alone shows a cartridge only once it has been asked what it holds. One that fails shows in `status`. */
async function lookInside(robots: readonly Robot[]): Promise<void> {
  await Promise.allSettled(robots.map(async ({ changer }) => changer.introduce?.([])));
}

const faultShape = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('bad-block'), label: z.string(), position: z.int().min(0).optional() }),
  z.object({ kind: z.literal('dead-drive'), drive: z.int().min(0) }),
  z.object({ kind: z.literal('lost-cartridge'), label: z.string() }),
  z.object({ kind: z.literal('early-end'), label: z.string(), atBytes: z.int().min(0) }),
  z.object({ kind: z.literal('clear') }),
]);

export const libraryMethods = {
  libraryStatus: method({}, async (service) => {
    const { hsm, options } = service.fs;
    const robots = robotsIn(options.devices);
    await lookInside(robots);
    await takeInventory(service, robots);
    return {
      paused: robots.some(({ changer }) => changer.paused),
      drives: driveRows(service.fs),
      cartridges: cartridgeRows(hsm),
    };
  }),

  /** Unlike `libraryStatus`, it asks no library and counts no segments, so a page can call it again and again. */
  shelf: method({}, ({ fs }) => cartridgeOutlines(fs.hsm)),

  libraryPause: method({ paused: z.boolean() }, (service, { paused }) => {
    for (const { changer } of robotsOf(service)) changer[paused ? 'pause' : 'resume']();
  }),

  libraryAdd: method(
    {
      count: z.int().min(1),
      pool: z.string().regex(POOL_NAME).optional(),
      tapeBytes: z.int().min(1).optional(),
      newLibrary: z.boolean().default(false),
    },
    (service, { pool = firstOf(service.config.archive.pools), ...wanted }) => {
      service.fs.hsm.journal.assertWritable();
      return addCartridges(service, { ...wanted, pool }, robotsOf(service)[0].library);
    },
  ),

  libraryMove: method({ labels, exported: z.boolean() }, async (service, { labels: named, exported }, { signal }) => {
    if (service.fs.options.readOnly) service.fs.hsm.journal.assertWritable();
    const { pools } = service.fs.hsm;
    const sets = exported ? [] : pools.away().filter((set) => set.labels.some((label) => named.includes(label)));
    const labels = named.filter((label) => !sets.some((set) => set.labels.includes(label)));
    for (const pool of new Set(sets.map((set) => set.pool))) {
      requireWriter(service);
      await service.settings.turns.take(() => bringBack(service, pool, named, signal), signal);
    }
    if (labels.length === 0) return;
    await takeInventory(service, robotsOf(service));
    const unknown = exported ? [] : labels.filter((label) => !service.fs.hsm.libraries.find(label));
    // Only the labels that the store needs, since a mistyped one would be asked for from then on.
    const needed = unknown.filter((label) => service.fs.hsm.libraries.labelsInUse().includes(label));
    const byHand = robotsOf(service).find(({ changer }) => changer.introduce);
    if (needed.length > 0) await byHand?.changer.introduce?.(needed);
    const robots = new Map(labels.map((label) => [label, robotHolding(service, label)]));
    for (const [label, { changer }] of robots) changer[exported ? 'export' : 'import'](label);
    await takeInventory(service, [...robots.values()]);
  }),

  planErase: method({ label: z.string().max(64) }, async (service, { label }, { signal }) => {
    await lookInside(robotsOf(service));
    await takeInventory(service, robotsOf(service));
    return { stranger: await service.fs.hsm.libraries.examineStranger(label, signal) };
  }),

  erase: method({ label: z.string().max(64), stamp: z.string().max(64) }, ({ fs }, { label, stamp }, { signal }) =>
    fs.hsm.libraries.eraseStranger(label, stamp, signal),
  ),

  libraryFault: method({ fault: faultShape }, async (service, { fault }) => {
    const all = robotsOf(service);
    const robots = 'label' in fault ? [robotHolding(service, fault.label)] : 'drive' in fault ? all.slice(0, 1) : all;
    for (const { library, changer } of robots) {
      if (!changer.inject) throw new UsageError(`${library.location} is not simulated, so it takes no faults.`);
      changer.inject(fault);
    }
    await takeInventory(service, robots);
  }),

  planRepack: method({ labels }, ({ fs: { hsm } }, { labels }) => hsm.libraries.planRepack(labels)),

  repack: method(
    { labels, wait, discardUnknown },
    ({ fs: { hsm }, jobs }, { labels, wait, discardUnknown }, call: Call<Progress>) => {
      if (discardUnknown && labels.length === 0)
        throw new UsageError('Name the cartridges that --discard-unknown is for.');
      hsm.journal.assertWritable();
      hsm.libraries.requireKnown(labels);
      return jobs.run({ action: 'repack', subject: labels.join(' ') || 'sparse cartridges', wait }, call, (running) =>
        hsm.libraries.repack(labels, { ...running, discardUnknown }),
      );
    },
  ),

  planVerify: method({ labels }, ({ fs: { hsm } }, { labels }, { signal }) =>
    hsm.libraries.estimateVerify(labels, signal),
  ),

  verify: method({ labels, wait }, ({ fs, jobs, notices }, { labels, wait }, call: Call<Progress>) => {
    fs.hsm.libraries.requireKnown(labels);
    return jobs.run(
      { action: 'verify', subject: labels.join(' ') || 'all cartridges', wait },
      call,
      async (running) => {
        running.setTotal((await fs.hsm.libraries.estimateVerify(labels, running.signal)).bytes);
        const { lostSlices, ...found } = await fs.hsm.libraries.verify(labels, running);
        notices.delete('log');
        const inos = new Set<number>();
        for (const [index, slice] of lostSlices.entries()) {
          for (const ino of fs.advisor.currentUsers(slice)) inos.add(ino);
          if (inos.size >= NAMED_FILES) break;
          if (index % SLICES_PER_BREATH === 0) await fs.options.clock.breathe();
        }
        const lostFiles = [...inos].slice(0, NAMED_FILES).flatMap((ino) => pathsOf(fs.present.view, ino));
        for (const path of lostFiles)
          fs.options.log.error({ path: display(path) }, 'a file has data with no good copy');
        return { ...found, lostSlices: lostSlices.length, lostFiles };
      },
    );
  }),
};
