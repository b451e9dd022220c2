// The simulated robot, as a line of the table of back ends.
import { existsSync } from 'node:fs';
import { z } from 'zod';
import type { BackEnd } from '../back-end.js';
import { UsageError } from '../../base/errors.js';
import { readManifest } from './manifest.js';
import { DEFAULT_PRESET, PRESET_NAMES } from './presets.js';
import { Robot } from './robot.js';

const settings = { time_scale: z.number().min(0).optional() };

export const robot: BackEnd<typeof settings> = {
  name: 'a tape robot',
  settings,
  holdsManyPools: true,
  directoryOf: (location) => location,
  async open({ location, settings, clock, directoryAt }) {
    if (!existsSync(location)) throw new UsageError(`The library ${location} does not exist.`);
    return Robot.open(directoryAt(location), clock, { timeScale: settings.time_scale ?? 0 });
  },
  furnish: (directory, { preset = DEFAULT_PRESET, ...layout }) =>
    Robot.create(directory, { ...layout, preset: z.enum(PRESET_NAMES).parse(preset) }),
  capacityBytes: (directory) =>
    (readManifest(directory)?.cartridges ?? []).reduce((sum, { capacityBytes }) => sum + capacityBytes, 0),
};
