import { isCatalogDamage } from '../../devices/catalog.js';
import { messageOf } from '../../devices/errors.js';
import type { FileSystem } from '../file-system.js';
import { checkCartridges, checkSegments } from './archive.js';
import { checkCacheAccounts, checkSlices } from './cache.js';
import { Inspection } from './inspection.js';
import { checkMaps } from './maps.js';
import { checkEntries, checkInodes } from './names.js';

export interface CheckResult {
  /** Each names the paths that it affects, where there are any. */
  problems: string[];
  files: number;
  directories: number;
  slices: number;
  /** Read from the cache and compared with their checksums. */
  bytesChecked: number;
}

/** Looks for inconsistencies and repairs none. The store may be running, or only rolled forward. */
export async function check(fs: FileSystem): Promise<CheckResult> {
  const inspection = new Inspection(fs);
  const { catalog } = fs.tables;
  const counts = { files: 0, directories: 0, slices: 0, bytesChecked: 0 };
  const damaged = (cause: string): void =>
    inspection.report(`The catalog ${catalog.path} is damaged`, cause.replaceAll('\n', ' '));
  try {
    const verdicts = catalog.column<string>('PRAGMA integrity_check(20)').filter((verdict) => verdict !== 'ok');
    verdicts.forEach(damaged);
    if (verdicts.length === 0) {
      Object.assign(counts, await checkInodes(inspection));
      await checkEntries(inspection);
      await checkMaps(inspection);
      await checkCartridges(inspection);
      await checkSegments(inspection);
      Object.assign(counts, await checkSlices(inspection));
      await checkCacheAccounts(inspection);
    }
  } catch (error) {
    if (!isCatalogDamage(error)) throw error;
    damaged(messageOf(error));
  }
  return { problems: inspection.problems, ...counts };
}
