// Tells the admin, by path, what a purge takes and what it leaves readable.
import { isWithin, splitPath, type Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { holdings } from '../history/versions.js';
import { FOREVER } from '../tables/schema.js';
import { namingsOf, type Naming } from './past.js';
import type { Paths } from './paths.js';
import { namingsAt, type Member } from './scope.js';
import type { Verdict } from './verdict.js';

/** How many paths each list holds at most. */
const MOST_LISTED = 100;

/** Apart from `deleted`, no two lists have a path in common. */
export interface Lists {
  /** The files that lose versions. */
  readonly losing: Bytes[];
  readonly losingCount: number;
  /** Paths outside the one that was named, at which they lose their past too. */
  readonly otherNames: Bytes[];
  /** As `otherNames`, but the past of other files stays there. */
  readonly namesakes: Bytes[];
  /** Files and directories that were moved or linked out of the path, and keep the past that is theirs. */
  readonly left: Bytes[];
  readonly leftCount: number;
  /** Other files that keep some of the data, in their present or in their past. */
  readonly shared: Bytes[];
  /** Those of `left` and `shared` that are deleted. */
  readonly deleted: Bytes[];
  /** How many files are at or below the path now, and so keep their present version. */
  readonly present: number;
}

export class Account {
  readonly #inos: ReadonlySet<number>;
  readonly #losing = new Set<Bytes>();
  readonly #otherNames = new Set<Bytes>();
  readonly #namesakes = new Set<Bytes>();
  readonly #left = new Set<Bytes>();
  readonly #shared = new Set<Bytes>();
  readonly #living = new Set<Bytes>();
  #present = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly paths: Paths,
    private readonly path: Bytes,
    private readonly untilUs: number,
    members: readonly Member[],
  ) {
    this.#inos = new Set(members.map(({ ino }) => ino));
  }

  add({ ino, isDirectory, stays }: Member, { elsewhere, spans, names }: Verdict): void {
    const last = stays.reduce((a, b) => (b.span[1] > a.span[1] ? b : a));
    const loses = !isDirectory && spans.length > 0;
    if (loses) this.#losing.add(last.path);
    if (!isDirectory && last.span[1] > this.untilUs) this.#present++;
    if (elsewhere) this.leave(ino);
    for (const naming of loses && !elsewhere ? namingsOf(this.fs.tables, ino) : names) this.#noteName(naming);
  }

  leave(ino: number): void {
    const isLive = this.#isLive(ino);
    for (const path of this.paths.lastOf(ino)) {
      if (!isLive || !isWithin(path, this.path)) this.#left.add(path);
      if (isLive) this.#living.add(path);
    }
  }

  share(ino: number): void {
    for (const path of ino === 0 ? ['(an open transaction)'] : this.paths.lastOf(ino)) {
      this.#shared.add(path);
      if (ino === 0 || this.#isLive(ino)) this.#living.add(path);
    }
  }

  lists(): Lists {
    const isMixed = (path: Bytes): boolean => [this.#namesakes, this.#left, this.#shared].some((set) => set.has(path));
    const onlyStays = (path: Bytes): boolean => !this.#losing.has(path) && !this.#otherNames.has(path);
    const listed = (paths: Iterable<Bytes>): Bytes[] => [...paths].sort().slice(0, MOST_LISTED);
    const allLeft = [...this.#left].filter(onlyStays);
    const left = listed(allLeft);
    const shared = listed([...this.#shared].filter((path) => onlyStays(path) && !this.#left.has(path)));
    return {
      losing: listed(this.#losing),
      losingCount: this.#losing.size,
      otherNames: listed([...this.#otherNames].filter((path) => !isMixed(path))),
      namesakes: listed([...this.#otherNames].filter(isMixed)),
      left,
      leftCount: allLeft.length,
      shared,
      deleted: [...left, ...shared].filter((path) => !this.#living.has(path)),
      present: this.#present,
    };
  }

  #isLive(ino: number): boolean {
    return (this.fs.tables.inodes.latest(ino)?.nlink ?? 0) > 0;
  }

  #noteName(naming: Naming): void {
    const { tables } = this.fs;
    for (const other of this.paths.of(naming)) {
      if (other === undefined || isWithin(other, this.path) || this.#otherNames.has(other)) continue;
      this.#otherNames.add(other);
      const holders = [
        ...namingsAt(tables, naming.dir, naming.name),
        ...holdings(tables, splitPath(other), 0, FOREVER - 1),
      ];
      if (holders.some(({ ino }) => !this.#inos.has(ino))) this.#namesakes.add(other);
    }
  }
}
