// `.queries/<name>/`: a link to each file that a saved query finds and that the caller could have found by walking.
import { LRUCache } from 'lru-cache';
import { firstOf } from '../../base/assert.js';
import { Errno, UsageError } from '../../base/errors.js';
import { Turns } from '../../base/waiting.js';
import type { FileSystem } from '../file-system.js';
import { permits, READ, SEARCH } from '../history/access.js';
import { LIMITS } from '../limits.js';
import type { Folder, Found, Listed, Shortcut } from '../node.js';
import { directoryOf, display, type Bytes } from '../../base/text/names.js';
import type { Caller } from '../tree.js';
import { resolvePath } from '../view.js';
import { compileFor } from './conditions/compile.js';
import { combine, conditionsOf, holds, type Expression } from './conditions/condition.js';
import { inside } from './find.js';
import { Instant, type Subject } from './instant.js';
import { savedQueries, savedQuery, type SavedQuery } from './saved.js';
import { search } from './search.js';

export const MOST_LINKS = 100_000;
/** While no record is written, a name that was not among the results stays absent for this long. */
const ABSENT_US = 1e6;

interface Target {
  readonly ino: number;
  readonly path: Bytes;
}

interface Results {
  readonly expression: Expression;
  readonly links: ReadonlyMap<Bytes, Target>;
  readonly timeUs: number;
}

/** A match tells something of the attributes in the expression, so the caller must be allowed to read those. */
function visibleTo(caller: Caller, { view }: Instant, expression: Expression): (subject: Subject) => boolean {
  if (caller.uid === 0) return () => true;
  const attributes = conditionsOf(expression).flatMap(({ attribute }) => attribute ?? []);
  if (attributes.some((name) => name.startsWith('trusted.'))) return () => false;
  const open = new Map<Bytes, boolean>();
  const isOpen = (directory: Bytes): boolean => {
    let known = open.get(directory);
    if (known === undefined) {
      const inode = resolvePath(view, directory);
      const admits = inode !== undefined && permits(view, inode, caller, READ | SEARCH);
      known = admits && (directory === '' || isOpen(directoryOf(directory)));
      open.set(directory, known);
    }
    return known;
  };
  return ({ path, inode }) =>
    isOpen(directoryOf(path)) && (attributes.length === 0 || permits(view, inode, caller, READ));
}

/** Files that share a name get their inode numbers before the extension. */
function nameLinks(byName: ReadonlyMap<Bytes, readonly Target[]>): Map<Bytes, Target> {
  const links = new Map<Bytes, Target>();
  for (const [name, targets] of byName) {
    if (targets.length === 1) links.set(name, firstOf(targets));
    const extension = /(?<=.)\.\w{1,16}$/.exec(name)?.[0] ?? '';
    const stem = name.slice(0, name.length - extension.length);
    for (const target of targets.length > 1 ? targets : []) {
      const suffixed = (suffix: string): Bytes => stem.slice(0, LIMITS.nameBytes - suffix.length) + suffix;
      let link = suffixed(`~${target.ino}${extension}`);
      for (let n = 2; byName.has(link) || links.has(link); n++) link = suffixed(`~${target.ino}-${n}${extension}`);
      links.set(link, target);
    }
  }
  return links;
}

function shortcutTo({ path }: Target): Shortcut {
  return { kind: 'shortcut', key: `.queries link ${path}`, target: `../../${path}` };
}

export class QueriesFolder implements Folder {
  readonly kind = 'folder';
  readonly key = '.queries';
  readonly #turns = new Turns();
  /** Kept so that looking up each name of a listing does not run the query again. */
  readonly #recent = new LRUCache<string, Results>({
    max: 64,
    maxSize: 2 * MOST_LINKS + 64,
    sizeCalculation: ({ links }) => links.size + 1,
    ttl: 60_000,
  });

  constructor(private readonly fs: FileSystem) {}

  list(): Listed[] {
    return savedQueries(this.fs).map(({ name }) => ({ name, node: this.#folder(name) }));
  }

  lookup(name: Bytes): Found | undefined {
    return savedQuery(this.fs, name) && { node: this.#folder(name), validSeconds: 0 };
  }

  #folder(name: Bytes): Folder {
    const current = (): SavedQuery => {
      const query = savedQuery(this.fs, name);
      if (!query) throw new Errno('ENOENT');
      return query;
    };
    return {
      kind: 'folder',
      key: `.queries/${name}`,
      list: async (caller) => {
        const { links } = await this.#run(current(), caller);
        return [...links].map(([link, target]) => ({ name: link, node: shortcutTo(target) }));
      },
      lookup: async (link, caller) => {
        const target = await this.#target(current(), link, caller);
        return target && { node: shortcutTo(target), validSeconds: 0 };
      },
    };
  }

  async #target(query: SavedQuery, link: Bytes, caller: Caller): Promise<Target | undefined> {
    const results = this.#recent.get(JSON.stringify([query, caller.uid, caller.gid]));
    if (results) {
      const { expression, links, timeUs } = results;
      const instant = Instant.live(this.fs);
      const target = links.get(link);
      const subject = target && instant.subjects(target.ino).find(({ path }) => path === target.path);
      const visible = visibleTo(caller, instant, expression);
      if (subject && holds(expression, subject, instant.nowUs) && visible(subject)) return target;
      const { journal } = this.fs.hsm;
      if (!target && journal.lastRecordUs < timeUs && journal.stamp() < timeUs + ABSENT_US) return undefined;
    }
    return (await this.#run(query, caller)).links.get(link);
  }

  /** One at a time, because any user of the mount can ask. */
  #run(query: SavedQuery, caller: Caller): Promise<Results> {
    return this.#turns.take(async () => {
      try {
        const results = await this.#search(query, caller);
        this.#recent.set(JSON.stringify([query, caller.uid, caller.gid]), results);
        return results;
      } catch (error) {
        if (!(error instanceof UsageError)) throw error;
        this.fs.options.log.error({ query: display(query.name), cause: error.message }, 'cannot list a saved query');
        throw new Errno('EINVAL', error.message);
      }
    });
  }

  async #search(query: SavedQuery, caller: Caller): Promise<Results> {
    const expression = combine('and', [await compileFor(this.fs, query.where), inside(query.path)]);
    const timeUs = this.fs.hsm.journal.settle();
    const instant = await Instant.open(this.fs);
    try {
      const visible = visibleTo(caller, instant, expression);
      const byName = new Map<Bytes, Target[]>();
      let count = 0;
      for await (const page of search(instant, expression)) {
        for (const { name, path, inode } of page.filter(visible)) {
          const target = { ino: inode.ino, path };
          if (!byName.get(name)?.push(target)) byName.set(name, [target]);
          if (++count > MOST_LINKS) throw new UsageError(`More than ${MOST_LINKS} files match. Use \`varve find\`.`);
        }
      }
      return { expression, links: nameLinks(byName), timeUs };
    } finally {
      instant.close();
    }
  }
}
