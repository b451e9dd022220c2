// Real tape, as a line of the table of back ends.
import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf, UsageError } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import { trySize } from '../../base/text/units.js';
import type { BackEnd } from '../back-end.js';
import { RealDirectory } from '../disk/directory.js';

const LEAST_CARTRIDGE_BYTES = 2 ** 20;

const settings = {
  cartridge_size: z
    .union([z.string(), z.number()])
    .transform((value) => trySize(String(value)) ?? 0)
    .refine((bytes) => bytes >= LEAST_CARTRIDGE_BYTES, 'It must be a size of at least 1MiB, such as "18TB".')
    .optional(),
  read_back: z.boolean().optional(),
  drives: z.array(z.string().min(1)).min(1).optional(),
};

export function serialOf(location: string): string {
  const serial = location.slice('scsi:'.length);
  if (location.startsWith('scsi:') && /^[!-~]([ -~]{0,62}[!-~])?$/.test(serial) && !/^[./]/.test(serial)) return serial;
  throw new UsageError(
    `${location} names no serial number. Write scsi: in small letters, and then that of the changer, or of a drive alone. ` +
      '`varve library scan` lists them.',
  );
}

/** Where this machine keeps the register of each library. */
function registersPath(): string {
  const { VARVE_TAPE_DIR, XDG_STATE_HOME } = process.env;
  if (VARVE_TAPE_DIR) return VARVE_TAPE_DIR;
  return ownUid() === 0 ? '/var/lib/varve-tape' : join(XDG_STATE_HOME || join(homedir(), '.local/state'), 'varve-tape');
}

export const scsi: BackEnd<typeof settings> = {
  name: 'a tape drive or changer',
  settings,
  holdsManyPools: true,
  directoryOf: () => undefined,
  async open({ location, pool, settings, clock, mayBeAbsent, announce }) {
    const serial = serialOf(location);
    const directory = new RealDirectory(join(registersPath(), encodeURIComponent(serial)));
    try {
      mkdirSync(directory.path, { recursive: true, mode: 0o700 });
    } catch (error) {
      const advice = 'Let this user write there, or name another place in VARVE_TAPE_DIR.';
      throw new UsageError(`Cannot keep the register of ${location}: ${messageOf(error)}. ${advice}`);
    }
    // Most commands need neither, and start sooner without them.
    const [{ openScsiLibrary }, { systemBus: bus }] = await Promise.all([
      import('./library/library.js'),
      import('./sg/bus.js'),
    ]);
    const library = await openScsiLibrary({ bus, serial, pool, clock, directory, settings, announce });
    const absence = !mayBeAbsent && library.absence();
    if (!absence) return library;
    await library.close();
    throw new UsageError(absence.message);
  },
};
