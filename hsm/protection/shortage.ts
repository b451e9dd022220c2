// Sums up the copies that the archive lacks.
import { firstOf } from '../../base/assert.js';
import type { Archiving } from '../archiving.js';
import { isAdopted } from '../pools/sources.js';
import { sourceOf } from '../pools/stand-ins.js';
import type { Tally } from './census.js';

export interface Shortage {
  /** Of data and metadata with fewer good copies than they should have. */
  readonly bytes: number;
  readonly segments: number;
  /** The missing cartridges that held some of those copies. */
  readonly missing: readonly string[];
  /** Those of them that held the last good copy of some data. */
  readonly lastHolders: readonly string[];
  /** The data with no good copy in the archive. It may still be on disk. */
  readonly bare: readonly Tally[];
  /** How much data lies only in each adopted archive. */
  readonly adopted: ReadonlyMap<string, number>;
}

export function shortageOf({ cartridges, protection }: Archiving, tallies: readonly Tally[]): Shortage {
  const standing = protection.standing();
  const short = tallies.filter((tally) => standing.lacking(tally).length > 0);
  const bare = short.filter((tally) => !tally.metadata && standing.good(tally).length === 0);
  const missingOf = (some: readonly Tally[]): string[] =>
    [...new Set(some.flatMap(({ labels }) => labels))].filter((label) => cartridges.isMissing(label)).sort();
  const adopted = new Map<string, number>();
  for (const { labels, bytes } of tallies.filter(({ labels }) => isAdopted(labels))) {
    const source = sourceOf(firstOf(labels)) ?? '';
    adopted.set(source, (adopted.get(source) ?? 0) + bytes);
  }
  return {
    adopted,
    bytes: short.reduce((sum, { bytes }) => sum + bytes, 0),
    segments: short.reduce((sum, { segments }) => sum + segments, 0),
    missing: missingOf(short),
    lastHolders: missingOf(bare),
    bare,
  };
}
