// Stores queries under names.
import { Failure, UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { LIMITS } from '../limits.js';
import type { FsOp } from '../ops.js';
import { display, fromText, toText, type Bytes } from '../../base/text/names.js';
import { openSelection } from './find.js';

export interface SavedQuery {
  readonly name: Bytes;
  /** The directory that it searches. */
  readonly path: Bytes;
  readonly where: string;
}

export function savedQueries({ tables }: FileSystem): SavedQuery[] {
  return tables.catalog
    .tuples<[Bytes, Bytes, Bytes]>('SELECT * FROM queries')
    .map(([name, path, where]) => ({ name, path, where: toText(where) }));
}

export function savedQuery({ tables }: FileSystem, name: Bytes): SavedQuery | undefined {
  const row = tables.catalog.tuple<[Bytes, Bytes]>('SELECT path, expression FROM queries WHERE name = ?', name);
  return row && { name, path: row[0], where: toText(row[1]) };
}

/** Replaces any query of that name. */
export async function saveQuery(fs: FileSystem, { name, path, where }: SavedQuery): Promise<void> {
  if (/^\.{0,2}$|[/\p{Cc}]/u.test(toText(name)) || name.length > LIMITS.nameBytes) {
    const rule = `it must be a file name of at most ${LIMITS.nameBytes} bytes, without control characters`;
    throw new UsageError(`"${display(name)}" cannot name a query: ${rule}.`);
  }
  (await openSelection(fs, { path, where })).instant.close();
  fs.hsm.journal.commit([['query', name, path, fromText(where)] satisfies FsOp]);
  await fs.hsm.journal.sync();
}

export async function deleteQuery(fs: FileSystem, name: Bytes): Promise<void> {
  if (!savedQuery(fs, name)) throw new Failure(`There is no query "${display(name)}". See \`varve query list\`.`);
  fs.hsm.journal.commit([['unquery', name] satisfies FsOp]);
  await fs.hsm.journal.sync();
}
