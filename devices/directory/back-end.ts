// A directory of plain files, as a line of the table of back ends.
import { resolve } from 'node:path';
import { UsageError } from '../../base/errors.js';
import type { BackEnd } from '../back-end.js';
import { DirectoryLibrary } from './library.js';
import { RealShare } from './share.js';

/** People write `#`, `?` and `%` in paths as they are, so only well-formed escapes are decoded. */
function directoryOf(location: string): string {
  const [, path] = /^file:\/\/(?:localhost)?(\/[^\0]*)$/i.exec(location) ?? [];
  const decoded = path?.replace(/(%[\da-f]{2})+/gi, (escapes) =>
    Buffer.from(escapes.replaceAll('%', ''), 'hex').toString(),
  );
  if (decoded !== undefined && !decoded.includes('\0')) return resolve(decoded);
  throw new UsageError(
    `${location} names no directory. Write an absolute path after file://, so that there are three slashes, ` +
      'as in file:///mnt/nas/varve. A share must be mounted on this machine.',
  );
}

export const directory: BackEnd<Record<never, never>> = {
  name: 'a directory',
  settings: {},
  holdsManyPools: false,
  bearsName: true,
  directoryOf,
  open: ({ location, pool, clock, accepts }) =>
    new Promise((done) => {
      const share = new RealShare({ location, path: directoryOf(location), accepts }, clock);
      done(new DirectoryLibrary(share, { pool }, clock));
    }),
};
