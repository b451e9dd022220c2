// The settings that a command's flags give.
import { relative, resolve } from 'node:path';
import { backEndOf, isPath } from '../../devices/back-ends.js';
import { SEGMENT_BYTES, type Settings } from '../config.js';

export interface StoreFlags {
  readonly cacheSize?: number;
  readonly timeScale?: number;
  readonly s3Endpoint?: string;
  readonly s3Region?: string;
  readonly keyFile?: string;
  readonly tapeDrives?: string[];
}

/** A library inside the store is named relative to it, so that the two can be moved together. */
export function poolAt(store: string, location: string, flags: StoreFlags): Settings['pools'][string] {
  const inside = relative(store, location);
  const path = inside.startsWith('..') ? resolve(location) : inside || '.';
  const given = {
    time_scale: flags.timeScale ?? 0,
    endpoint: flags.s3Endpoint,
    region: flags.s3Region,
    drives: flags.tapeDrives,
  };
  const settings = Object.entries(given).filter(([key]) => key in backEndOf(location).settings);
  return { library: isPath(location) ? path : location, ...Object.fromEntries(settings) };
}

/** A size as varve.toml spells it, without rounding. */
export function exactSize(bytes: number): string {
  const power = [4, 3, 2, 1].find((some) => bytes % 1024 ** some === 0);
  return power ? `${bytes / 1024 ** power}${'KMGT'[power - 1]}iB` : `${bytes}B`;
}

/** The largest power of two, up to the usual size, that is no more than `mostBytes`. */
export function segmentWithin(mostBytes: number): number {
  return Math.max(SEGMENT_BYTES.least, Math.min(SEGMENT_BYTES.usual, 2 ** Math.floor(Math.log2(mostBytes))));
}
