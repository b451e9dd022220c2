// One page of a directory at any instant, with what was deleted from it in place.
import { Failure } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import { isScratchName, replacementOf } from '../history/saves.js';
import { isDirectory } from '../inode.js';
import { CHANGE_KINDS } from '../ops.js';
import type { Seen, Sight } from './sight.js';

export interface Paging {
  /** The first name that the page may hold. With `backwards`, the page ends just before it. */
  readonly from: Bytes;
  readonly backwards: boolean;
  readonly limit: number;
  readonly deleted: boolean;
}

type Named = Seen & { readonly name: Bytes };

const ROWS_PER_STEP = 512;
/** It sorts after every string of bytes. */
const PAST_ALL = '\u0100';
const WAS_DELETED = `EXISTS (SELECT 1 FROM changes c WHERE c.time = o.died AND c.ino = o.ino
  AND c.kind = ${CHANGE_KINDS.indexOf('deleted')} AND c.dir = o.dir AND c.name = o.name)`;

/**
 * The names from `paging.from` on that may have something to show. A directory can have had any number that have not, so
 * each step reads a bounded run of rows, however few of them count.
 */
async function* candidates(sight: Sight, { inode, scene }: Seen, paging: Paging): AsyncGenerator<Bytes> {
  const { catalog, counters } = sight.fs.tables;
  const [beyond, before, order] = paging.backwards ? ['<', '>', 'DESC'] : ['>', '<', 'ASC'];
  const inOrder = (names: Bytes[]): Bytes[] => (paging.backwards ? names.sort().reverse() : names.sort());
  const run = `dir = ? AND name ${beyond} ?`;
  if (!paging.backwards && paging.from !== '') yield paging.from;
  for (let start = paging.from; ; await sight.pause()) {
    const [edge] = inOrder(
      ['entries', 'old_entries'].flatMap((table) =>
        catalog.column<Bytes>(
          `SELECT name FROM ${table} WHERE ${run} ORDER BY name ${order} LIMIT 1 OFFSET ${ROWS_PER_STEP}`,
          ...[inode.ino, start],
        ),
      ),
    );
    const span = [inode.ino, start, edge ?? (paging.backwards ? '' : PAST_ALL), scene.timeUs];
    const within = `${run} AND name ${before} ? AND born <= ?`;
    yield* inOrder(
      catalog.column<Bytes>(
        `SELECT name FROM entries WHERE ${within}
         UNION SELECT name FROM old_entries o WHERE ${within} AND (+died > ? OR (+died > ? AND ${WAS_DELETED}))`,
        ...[...span, ...span, scene.timeUs, paging.deleted ? counters.horizonUs : scene.timeUs],
      ),
    );
    if (edge === undefined) return;
    yield (start = edge);
  }
}

/** An editor's swap files and the copies that it moves aside would bury what a person has lost. */
function isLitter(sight: Sight, { inode, scene }: Seen, name: Bytes): boolean {
  const last = sight.lastDeleted({ dir: inode.ino, name }, scene);
  return last !== undefined && (isScratchName(name) || replacementOf(sight.fs.tables, last) !== undefined);
}

async function take(sight: Sight, path: Bytes, directory: Seen, paging: Paging): Promise<Named[]> {
  const found: Named[] = [];
  for await (const name of candidates(sight, directory, paging)) {
    await sight.pause();
    const seen = sight.child(directory, name, path);
    if (!seen || (seen.scene !== directory.scene && (!paging.deleted || isLitter(sight, directory, name)))) continue;
    if (found.push({ ...seen, name }) === paging.limit) break;
  }
  return paging.backwards ? found.reverse() : found;
}

/** In byte order. `next` is the name that follows the page. */
export async function pageOf(
  sight: Sight,
  path: Bytes,
  directory: Seen,
  paging: Paging,
): Promise<{ entries: Named[]; hasEarlier: boolean; next: Bytes | undefined }> {
  if (!isDirectory(directory.inode)) throw new Failure('That is not a directory.');
  if (directory.scene.rights?.mayList(directory.inode) === false) throw new Failure('You may not list this directory.');
  let { from } = paging;
  if (paging.backwards) from = (await take(sight, path, directory, paging))[0]?.name ?? '';
  const entries = await take(sight, path, directory, { ...paging, from, backwards: false, limit: paging.limit + 1 });
  const earlier = await take(sight, path, directory, { ...paging, from, backwards: true, limit: 1 });
  return { next: entries.splice(paging.limit)[0]?.name, entries, hasEarlier: earlier.length > 0 };
}
