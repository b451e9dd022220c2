// Adds up the matches of a query by group.
import { Failure } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isRegular } from '../inode.js';
import { joinPath, splitPath, type Bytes } from '../../base/text/names.js';
import { find, type FindRequest } from './find.js';
import type { Subject } from './instant.js';
import { MOST_RANKED } from './ranking.js';
import type { Grouping } from './conditions/vocabulary.js';

export interface Total {
  /** A state (`unknown` where a user cannot read the file), a user's number, or a path from the root. */
  readonly key: Bytes;
  files: number;
  sizeBytes: number;
  onlineBytes: number;
}

function keyOf(subject: Subject, by: Grouping, scope: Bytes): Bytes {
  if (by === 'state') return subject.state?.state ?? 'unknown';
  if (by === 'owner') return String(subject.inode.uid);
  const [first, second] = splitPath(subject.path.slice(scope.length));
  return first === undefined || second === undefined ? scope : joinPath(scope, first);
}

/** Of the regular files that match, largest first. A file with several names counts once in each total. */
export async function totals(fs: FileSystem, request: FindRequest, by: Grouping): Promise<Total[]> {
  const sums = new Map<Bytes, Total>();
  const linked = new Set<string>();
  for await (const page of find(fs, request)) {
    for (const { subject } of page) {
      const { inode } = subject;
      if (!isRegular(inode)) continue;
      const key = keyOf(subject, by, request.path);
      if (linked.has(`${inode.ino} ${key}`)) continue;
      if (inode.nlink > 1 || !sums.has(key)) subject.instant.allowance?.spendOn(key);
      if (inode.nlink > 1) linked.add(`${inode.ino} ${key}`);
      const total = sums.get(key) ?? { key, files: 0, sizeBytes: 0, onlineBytes: 0 };
      total.files++;
      total.sizeBytes += inode.size;
      total.onlineBytes += subject.state?.onlineBytes ?? 0;
      sums.set(key, total);
    }
    if (sums.size > MOST_RANKED) throw new Failure(`There are more than ${MOST_RANKED} totals. Narrow the search.`);
  }
  return [...sums.values()].sort((a, b) => b.sizeBytes - a.sizeBytes || (a.key < b.key ? -1 : 1));
}
