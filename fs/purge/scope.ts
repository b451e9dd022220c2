// Finds all that a path has held: each inode, with the names and times by which it was at or below that path.
import { joinPath, splitPath, type Bytes } from '../../base/text/names.js';
import { ROOT_INO, S_IFDIR } from '../inode.js';
import type { Pace } from '../pruning/pace.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { ALWAYS, NAMING, namingsOf, overlap, spanOf, type Naming, type Span } from './past.js';

const PAGE_NAMES = 256;

/** One name, and the part of its time during which it counts as within the path. */
export interface Stay {
  readonly naming: Naming;
  readonly span: Span;
  /** The way to it from the path that was named. */
  readonly path: Bytes;
}

export interface Member {
  readonly ino: number;
  readonly isDirectory: boolean;
  readonly stays: Stay[];
  /** It was at the path itself, and not just somewhere below it. */
  named: boolean;
  /** For a directory, the times at which the way to a departed one led through it. */
  readonly needed: Span[];
}

export interface Scope {
  /** A directory comes after all that was in it, unless each was in the other at some time. */
  readonly members: Member[];
  /** Directories that were renamed away. They are other things now, and keep their past with all that is in it. */
  readonly departed: number[];
}

/** Every name that a directory has or had, a page at a time. */
export function* namingsIn({ catalog }: Tables, dir: number): Generator<Naming[]> {
  const last = (table: string, after: Bytes): Bytes | undefined =>
    catalog.value<Bytes>(
      `SELECT name FROM ${table} WHERE dir = ? AND name > ? ORDER BY name LIMIT 1 OFFSET ?`,
      dir,
      after,
      PAGE_NAMES,
    );
  // No name has a character above U+00FF.
  const END = '\u0100';
  for (let after = ''; after !== END;) {
    const [a, b] = [last('entries', after) ?? END, last('old_entries', after) ?? END];
    const through = a < b ? a : b;
    const range = 'dir = ? AND name > ? AND name <= ?';
    yield catalog.rows<Naming>(
      `SELECT ${NAMING}, ${FOREVER} AS diedUs FROM entries WHERE ${range}
       UNION ALL SELECT ${NAMING}, died FROM old_entries WHERE ${range}`,
      ...[dir, after, through, dir, after, through],
    );
    after = through;
  }
}

/** All that one name in a directory has stood for. */
export function namingsAt({ entries }: Tables, dir: number, name: Bytes): Naming[] {
  return entries.tenures(dir, name, 0, FOREVER).map((tenure) => ({ ...tenure, dir }));
}

/** A directory that is at the path, or was when it was deleted, brings along its time under other names. */
function stayOf(tables: Tables, naming: Naming, above: Stay, untilUs: number): Stay | undefined {
  const span = naming.bornUs <= untilUs && overlap(spanOf(naming), above.span);
  if (!span) return undefined;
  const path = joinPath(above.path, naming.name);
  if (naming.type !== S_IFDIR || span[1] < Math.min(naming.diedUs, untilUs + 1)) return { naming, span, path };
  const isLast = namingsOf(tables, naming.ino, [naming.diedUs, untilUs + 1]).every(
    ({ bornUs }) => bornUs === naming.bornUs,
  );
  return { naming, span: isLast ? ALWAYS : span, path };
}

async function staysAt(tables: Tables, path: Bytes, untilUs: number, pace: Pace): Promise<Stay[]> {
  const root = { dir: 0, name: '', ino: ROOT_INO, type: S_IFDIR, bornUs: 0, diedUs: FOREVER };
  let stays: Stay[] = [{ naming: root, span: ALWAYS, path: '' }];
  for (const name of splitPath(path)) {
    const found = new Map<string, Stay>();
    for (const above of stays.filter(({ naming }) => naming.type === S_IFDIR)) {
      for (const naming of namingsAt(tables, above.naming.ino, name)) {
        const stay = stayOf(tables, naming, above, untilUs);
        if (stay) found.set([naming.dir, naming.diedUs, ...stay.span].join(), stay);
        await pace.spend(1);
      }
    }
    stays = [...found.values()];
  }
  return stays;
}

/** As of `untilUs`. */
export async function scopeOf(tables: Tables, path: Bytes, untilUs: number, pace: Pace): Promise<Scope> {
  const stays = await staysAt(tables, path, untilUs, pace);
  const namedCount = stays.length;
  const members = new Map<number, Member>();
  const passing: Stay[] = [];
  for (const [index, stay] of stays.entries()) {
    const { ino, type } = stay.naming;
    const isDirectory = type === S_IFDIR;
    if (isDirectory && stay.span !== ALWAYS) {
      passing.push(stay);
      continue;
    }
    const member = members.get(ino) ?? { ino, isDirectory, stays: [], named: false, needed: [] };
    member.named ||= index < namedCount;
    members.set(ino, member);
    for (const page of member.stays.push(stay) === 1 && isDirectory ? namingsIn(tables, ino) : []) {
      for (const naming of page) {
        const below = stayOf(tables, naming, stay, untilUs);
        if (below) stays.push(below);
      }
      await pace.spend(1 + page.length);
    }
  }
  const departed = new Set<number>();
  for (const stay of passing) {
    const member = members.get(stay.naming.ino);
    if (member) member.stays.push(stay);
    else {
      departed.add(stay.naming.ino);
      await pace.spend(keepWayTo(tables, members, stay));
    }
  }
  return { members: deepestFirst(members), departed: [...departed] };
}

/** The past shows only under the names of its time, so those above a departed directory must stay. Returns its steps. */
function keepWayTo(tables: Tables, members: ReadonlyMap<number, Member>, { naming, span }: Stay): number {
  const pending = [{ dir: naming.dir, span }];
  for (const { dir, span } of pending) {
    const member = members.get(dir);
    member?.needed.push(span);
    for (const above of member ? namingsOf(tables, dir, span) : []) {
      const shared = overlap(spanOf(above), span);
      if (shared) pending.push({ dir: above.dir, span: shared });
    }
  }
  return pending.length;
}

function deepestFirst(members: ReadonlyMap<number, Member>): Member[] {
  const inside = new Map<number, number>();
  const all = [...members.values()];
  for (const { naming } of all.flatMap(({ stays }) => stays)) inside.set(naming.dir, (inside.get(naming.dir) ?? 0) + 1);
  const order = new Set(all.filter(({ ino }) => !inside.has(ino)));
  for (const { stays } of order) {
    for (const { dir } of stays.map(({ naming }) => naming)) {
      const [left, parent] = [(inside.get(dir) ?? 0) - 1, members.get(dir)];
      inside.set(dir, left);
      if (left === 0 && parent) order.add(parent);
    }
  }
  return [...new Set([...order, ...all.reverse()])];
}
