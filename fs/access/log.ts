// The changes that an ordinary user could have seen happen, by looking at `.at/` just before and just after each.
import { itemAt, lastOf } from '../../base/assert.js';
import { isWithin, type Bytes } from '../../base/text/names.js';
import type { Change } from '../history/change-log.js';
import { typeName, type Inode } from '../inode.js';
import { CHANGE_KINDS } from '../ops.js';
import type { Link } from '../tables/entries.js';
import type { Tables } from '../tables/tables.js';
import { Access } from './rights.js';
import type { Errand } from './scope.js';

interface Note extends Link {
  readonly time: number;
  readonly ino: number;
  readonly kind: number;
  readonly from_dir: number;
  readonly from_name: Bytes;
  readonly version: number;
  readonly uid: number;
}

interface Sighting {
  readonly path: Bytes;
  readonly inode: Inode;
}

const PAGE = 500;
/** Of the changes in one batch. */
const BATCH = { rows: 500, pathBytes: 2 ** 20 };

/** Says what one user could see of each change. */
export class Witness {
  readonly #access: Access;

  constructor(
    private readonly tables: Tables,
    private readonly errand: Pick<Errand, 'user' | 'pause'>,
    private readonly scope: Bytes,
  ) {
    this.#access = new Access(tables, errand.user);
  }

  /** A rename of which one end is hidden looks like a creation or a deletion, as it does on the mount. */
  async describe(note: Note): Promise<Change | undefined> {
    const { time, ino, version, uid } = note;
    const kind = itemAt(CHANGE_KINDS, note.kind);
    const change = (seen: Change['kind'], { path, inode }: Sighting, from?: Bytes): Change => {
      return { timeUs: version || time, kind: seen, path, from, type: typeName(inode.mode), uid };
    };
    if (kind === 'changed') {
      for (const link of this.tables.entries.links(ino, time)) {
        const seen = this.#see(link, time);
        if (seen) return change(kind, seen);
        await this.errand.pause();
      }
      return undefined;
    }
    if (kind !== 'renamed') {
      const seen = this.#see(note, kind === 'deleted' ? time - 1 : time);
      return seen && change(kind, seen);
    }
    const to = this.#see(note, time, () => true);
    const from = this.#see({ dir: note.from_dir, name: note.from_name }, time - 1, () => true);
    // Renaming a directory moves everything below it.
    const concerns = ({ path }: Sighting): boolean => isWithin(path, this.scope) || isWithin(this.scope, path);
    if (to && from) return concerns(to) || concerns(from) ? change(kind, to, from.path) : undefined;
    const seen = to ?? from;
    return seen && isWithin(seen.path, this.scope) ? change(to ? 'created' : 'deleted', seen) : undefined;
  }

  #see(
    link: Link,
    timeUs: number,
    matters = (path: Bytes): boolean => isWithin(path, this.scope),
  ): Sighting | undefined {
    const rights = this.#access.at(timeUs);
    const path = rights.pathOf(link);
    if (path === undefined || !matters(path)) return undefined;
    const inode = rights.discover(path, this.scope);
    return inode && { path, inode };
  }
}

/** As `changeLog`. The batches are cut by what is shown, so that their sizes say nothing of what is hidden. */
export async function* visibleChanges(
  tables: Tables,
  errand: Errand,
  scope: Bytes,
  [sinceUs, untilUs]: readonly [number, number],
): AsyncGenerator<Change[]> {
  const witness = new Witness(tables, errand, scope);
  let [batch, pathBytes]: [Change[], number] = [[], 0];
  for (let after: (number | Bytes)[] = [Math.max(sinceUs, tables.counters.horizonUs) + 1, 0, 0, 0, '']; ;) {
    const notes = tables.catalog.rows<Note>(
      `SELECT * FROM changes WHERE (time, ino, kind, dir, name) > (?, ?, ?, ?, ?) AND time <= ?
       ORDER BY time, ino, kind, dir, name LIMIT ${PAGE}`,
      ...after,
      untilUs,
    );
    if (notes.length === 0) break;
    for (const note of notes) {
      await errand.pause();
      const change = note.time > tables.counters.horizonUs ? await witness.describe(note) : undefined;
      if (!change || (batch.push(change) < BATCH.rows && (pathBytes += change.path.length) < BATCH.pathBytes)) continue;
      yield batch;
      [batch, pathBytes] = [[], 0];
    }
    const { time, ino, kind, dir, name } = lastOf(notes);
    after = [time, ino, kind, dir, name];
  }
  if (batch.length > 0) yield batch;
}
