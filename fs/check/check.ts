// Runs every part of the consistency check.
import { CatalogDamage, catalogDamage } from '../../devices/catalog/catalog.js';
import type { FileSystem } from '../file-system.js';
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

const MOST_FAULTS = 20;

/** Looks for inconsistencies and repairs none. The store may be running, or only rolled forward. */
export async function check(fs: FileSystem): Promise<CheckResult> {
  const inspection = new Inspection(fs);
  const { catalog } = fs.tables;
  const counts = { files: 0, directories: 0, slices: 0, bytesChecked: 0 };
  const damaged = (fault: string): void =>
    inspection.add(catalogDamage(catalog.path, fault.replaceAll('\n', ' ')).message);
  try {
    const verdicts: string[] = [];
    for (const fault of catalog.faults()) if (verdicts.push(fault) === MOST_FAULTS) break;
    if (verdicts.length === 0) {
      verdicts.push(
        ...catalog.column<string>(`PRAGMA integrity_check(${MOST_FAULTS})`).filter((line) => line !== 'ok'),
      );
    }
    verdicts.forEach(damaged);
    if (verdicts.length === 0) {
      Object.assign(counts, await checkInodes(inspection));
      await checkEntries(inspection);
      await checkMaps(inspection);
      Object.assign(counts, await fs.hsm.check(inspection));
    }
  } catch (error) {
    if (!(error instanceof CatalogDamage)) throw error;
    damaged(error.fault);
  }
  return { problems: inspection.problems, ...counts };
}
