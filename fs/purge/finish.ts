// Does what can be done now to take purged bytes off the media. All that it works from is durable, so it can be repeated.
import { asError, Failure } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { rewriteRemnants } from './remnants.js';

/**
 * One step's failure does not keep the others from being tried, and it then rejects with the first. `survey` names the
 * files in the store that may hold purged bytes and are not the store's to delete.
 */
export async function finishPurges(
  fs: FileSystem,
  survey: () => readonly string[],
  signal?: AbortSignal,
): Promise<void> {
  const { gate, cache, journal } = fs.hsm;
  const { purges } = gate;
  const scrub = async (): Promise<void> => {
    if (purges.disk.isDue) cache.dropOverflow();
    await purges.disk.scrub(survey, signal);
  };
  if (fs.options.replica) return scrub();
  if (journal.readOnly) return;
  purges.review();
  let failure: Error | undefined;
  for (const step of [() => rewriteRemnants(fs, signal), scrub, () => purges.reachArchive(signal)]) {
    await step().catch((error: unknown) => {
      signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      failure ??= asError(error);
    });
  }
  if (failure) throw failure;
}
