// The simulated robot, as a line of the table of back ends.
import { z } from 'zod';
import type { BackEnd } from '../back-end.js';
import { UsageError } from '../../base/errors.js';
import { RealDirectory } from '../disk/directory.js';
import { CARTRIDGE_SUFFIX } from './cartridge-file.js';
import { readManifest } from './manifest.js';
import { DEFAULT_PRESET, PRESET_NAMES } from './presets.js';
import { absenceAt, RemovableRobot } from './removable.js';
import { Robot } from './robot.js';

const settings = { time_scale: z.number().min(0).optional() };

export const robot: BackEnd<typeof settings> = {
  name: 'a tape robot',
  settings,
  holdsManyPools: true,
  directoryOf: (location) => location,
  fileOf: (label) => label + CARTRIDGE_SUFFIX,
  open({ location, settings, clock, directoryAt, mayBeAbsent, otherLabels }) {
    const absence = !mayBeAbsent && absenceAt(location);
    if (absence) {
      const advice = 'Mount its disk. If it is lost or was never used, leave it out of --library or varve.toml.';
      return Promise.reject(new UsageError(`${absence.finding} ${advice}`));
    }
    const open = (): Robot => Robot.openNow(directoryAt(location), clock, { timeScale: settings.time_scale ?? 0 });
    const plainDirectory = new RealDirectory(location);
    return new Promise((resolve) => resolve(new RemovableRobot({ location, open, plainDirectory, otherLabels })));
  },
  furnish: (directory, { preset = DEFAULT_PRESET, ...layout }) =>
    Robot.create(directory, { ...layout, preset: z.enum(PRESET_NAMES).parse(preset) }),
  capacityBytes: (directory) =>
    (readManifest(directory)?.cartridges ?? []).reduce((sum, { capacityBytes }) => sum + capacityBytes, 0),
};
