// Fills an empty catalog from the archive, for a new writer or for a follower.
import { must } from '../../base/assert.js';
import type { Bytes } from '../../base/text/names.js';
import { Source, type RebuildRequest } from '../../hsm/index.js';
import { FileSystem, type FileSystemOptions } from '../file-system.js';
import { isRegular, ROOT_INO } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import { stateOf } from '../tiering/state.js';
import { viewAt, walk } from '../view.js';

export interface Rebuilt {
  /** Still open, and read-only. The caller closes it. */
  readonly fs: FileSystem;
  readonly files: number;
  /** Files with data that never reached the archive, or whose cartridges are gone. */
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
  /** Set if the archive has records up to this time, which damage to earlier ones has cut off. */
  readonly lostThroughUs: number | undefined;
}

/** `options.replica` asks for a follower. Otherwise the new store takes over as the archive's writer. */
export async function rebuild(options: FileSystemOptions, wanted: RebuildRequest | string = {}): Promise<Rebuilt> {
  const request = typeof wanted === 'string' ? { storeId: wanted } : wanted;
  const source = await Source.find(options, request.storeId);
  const fs = new FileSystem({ ...options, replica: true });
  fs.start();
  try {
    const problems = await fs.hsm.lineage.fill(source, { ...request, follower: options.replica });
    const { archive, lineage } = fs.hsm;
    const beyond = source.survey.scan.batches(lineage.storeId).filter(({ after }) => after > archive.recordsThroughUs);
    const lostThroughUs = beyond.length > 0 ? Math.max(...beyond.map(({ through }) => through)) : undefined;
    return { fs, ...(options.replica ? { files: 0, lost: [] } : census(fs)), problems, lostThroughUs };
  } catch (error) {
    await fs.close();
    throw error;
  }
}

export function census(fs: FileSystem): { files: number; lost: Bytes[] } {
  const view = viewAt(fs.tables, FOREVER);
  const lost: Bytes[] = [];
  let files = 0;
  for (const { path, inode } of walk(view, must(view.inode(ROOT_INO), 'the present has a root'), '')) {
    if (!isRegular(inode)) continue;
    files++;
    if (stateOf(fs.locations, view, inode).state === 'lost') lost.push(path);
  }
  return { files, lost };
}
