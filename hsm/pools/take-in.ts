// Copies adopted data from its source into the store's own pools.
import { asError, codeOf } from '../../base/errors.js';
import type { Target } from '../archive/target.js';
import { restoreAhead, rewrite } from '../archive/upkeep/replenish.js';
import type { Archiving } from '../archiving.js';
import type { Kind } from '../protection/census.js';
import type { Watching } from '../watching.js';
import { isAdopted } from './sources.js';
import { sourceOf } from './stand-ins.js';

/** Others who need to write get a turn after so many. */
const SEGMENTS_PER_TURN = 64;

/** The segments that lie only in the named source, or in any. */
export async function adoptedSegments(hsm: Archiving, source?: string, signal?: AbortSignal): Promise<number[]> {
  const isWanted = ({ labels }: Kind): boolean =>
    isAdopted(labels) && (source === undefined || labels.some((label) => sourceOf(label) === source));
  const all: number[] = [];
  for await (const ids of hsm.protection.census.segments(isWanted, signal)) for (const id of ids) all.push(id);
  return all;
}

/** It saves all that it can before it rejects. The caller ships the metadata. */
export async function takeIn(
  hsm: Archiving,
  segments: readonly number[],
  { signal, onProgress, target }: Watching & { readonly target?: Target | undefined },
): Promise<void> {
  let failure: Error | undefined;
  await restoreAhead(hsm, segments, signal);
  for (let at = 0; at < segments.length; at += SEGMENTS_PER_TURN) {
    const some = segments.slice(at, at + SEGMENTS_PER_TURN);
    const onWritten = (bytes: number): void => {
      hsm.protection.note('mended', hsm.journal.lastRecordUs);
      onProgress?.(bytes);
    };
    try {
      // A long job can outlast its restored copies.
      if (at > 0 && hsm.reader.restores.likely) await restoreAhead(hsm, some, signal);
      await hsm.turns.take((turn) => rewrite(hsm, turn, some, { onProgress: onWritten }, target), signal);
    } catch (error) {
      if (codeOf(error) !== 'EIO') throw error;
      failure ??= asError(error);
    }
  }
  if (failure) throw failure;
}
