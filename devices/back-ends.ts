// The table of back ends. A new kind of medium is one folder and one line here.
import { resolve } from 'node:path';
import { UsageError } from '../base/errors.js';
import type { BackEnd } from './back-end.js';
import { directory } from './directory/back-end.js';
import { robot } from './robot/back-end.js';
import { s3 } from './s3/back-end.js';
import { scsi } from './scsi/back-end.js';

/** By the scheme with which a location begins. A location with none of these is a path. */
const BACK_ENDS = {
  '': robot,
  'file://': directory,
  's3://': s3,
  'scsi:': scsi,
} as const;

type Intersection<Union> = (Union extends unknown ? (each: Union) => void : never) extends (all: infer All) => void
  ? All
  : never;

/** The keys that a pool's table may have, besides `library`. */
export const POOL_SETTINGS = Object.fromEntries(
  Object.values(BACK_ENDS).flatMap(({ settings }) => Object.entries(settings)),
) as Intersection<(typeof BACK_ENDS)[keyof typeof BACK_ENDS]['settings']>;

function schemeOf(location: string): keyof typeof BACK_ENDS {
  const schemes = Object.keys(BACK_ENDS) as (keyof typeof BACK_ENDS)[];
  return schemes.find((scheme) => scheme !== '' && location.toLowerCase().startsWith(scheme)) ?? '';
}

export function backEndOf(location: string): BackEnd {
  return BACK_ENDS[schemeOf(location)];
}

export function isPath(location: string): boolean {
  return schemeOf(location) === '';
}

/** For a location that is given anew. A mistyped URL would otherwise make a robot on the local disk. */
export function assertKnownScheme(location: string): void {
  if (!isPath(location) || !/^[a-z][a-z\d+.-]*:\//i.test(location)) return;
  const known = Object.keys(BACK_ENDS).filter((scheme) => scheme !== '');
  throw new UsageError(
    `Varve knows no library like ${location}. Begin it with ${known.join(' or ')}, or write ./${location} for a directory of that name.`,
  );
}

/** A relative path starts at `base`. Any other location stays as it is. */
export function resolveLocation(base: string, location: string): string {
  return isPath(location) ? resolve(base, location) : location;
}

/** The local directory that a library takes up, if any. */
export function directoryOf(base: string, location: string): string | undefined {
  return backEndOf(location).directoryOf(resolveLocation(base, location));
}
