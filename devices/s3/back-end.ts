// S3, as a line of the table of back ends.
import { isAbsolute } from 'node:path';
import { z } from 'zod';
import { trySize } from '../../base/text/units.js';
import type { BackEnd } from '../back-end.js';
import { RESTORE_TIERS, STORAGE_CLASSES } from './classes.js';

const LEAST_BYTES_PER_SECOND = 1024;
const MOST_RESTORE_DAYS = 30_000;

/** In any case of letters. */
function oneOf<Name extends string>(names: readonly Name[]): z.ZodType<Name, string> {
  return z.string().transform((text, context) => {
    const name = names.find((some) => some.toLowerCase() === text.toLowerCase());
    if (name === undefined) context.addIssue(`It must be one of ${names.join(', ')}.`);
    return name ?? z.NEVER;
  });
}

const rate = z.union([z.string(), z.number()]).transform((value, context) => {
  const bytes = trySize(String(value).replace(/\s*\/\s*s$/, '')) ?? 0;
  if (bytes < LEAST_BYTES_PER_SECOND) context.addIssue('Write it like "2MiB/s". It must be at least 1KiB/s.');
  return bytes;
});

const settings = {
  endpoint: z.string().optional(),
  region: z.string().optional(),
  storage_class: oneOf(STORAGE_CLASSES).optional(),
  restore_tier: oneOf(RESTORE_TIERS).optional(),
  restore_days: z.int().min(1).max(MOST_RESTORE_DAYS).optional(),
  upload_limit: rate.optional(),
  download_limit: rate.optional(),
  ca_file: z.string().refine(isAbsolute, 'It must be an absolute path.').optional(),
  sole_writer: z.boolean().optional(),
};

export const s3: BackEnd<typeof settings> = {
  name: 'S3',
  settings,
  holdsManyPools: false,
  directoryOf: () => undefined,
  async open({ location, pool, settings: given, clock }) {
    // The SDK takes longer to load than all the rest.
    const { S3Library } = await import('./library.js');
    return S3Library.open(
      {
        url: location,
        pool,
        endpoint: given.endpoint,
        region: given.region,
        storageClass: given.storage_class,
        restoreTier: given.restore_tier,
        restoreDays: given.restore_days,
        uploadLimit: given.upload_limit,
        downloadLimit: given.download_limit,
        caFile: given.ca_file,
        soleWriter: given.sole_writer,
      },
      clock,
    );
  },
};
