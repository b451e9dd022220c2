// The special folder that lists the versions of each path.
import { must } from '../../base/assert.js';
import { Errno } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { latestPermits, permits, READ, SEARCH } from '../history/access.js';
import { holdings, isVersion, versionsOf, type Holding } from '../history/versions.js';
import { S_IFDIR } from '../inode.js';
import { treeNode, type Folder, type Found, type Listed, type Node } from '../node.js';
import type { Bytes } from '../../base/text/names.js';
import type { Caller } from '../tree.js';
import { viewAt } from '../view.js';
import { isSamba, withoutColons } from './samba.js';

const VERSION_NAME = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)\.\d{6}(000\d{3,9})?Z$/;
const WINDOWS_NAME = /^(\d{4}-\d\d-\d\dT\d\d)\.(\d\d)\.(\d\d\.\d+Z)(.*)$/;

/** `.versions/<path>`: the versions of what that path has held, and a folder for each name that was ever below it. */
export class VersionsFolder implements Folder {
  readonly kind = 'folder';
  readonly key: string;

  constructor(
    private readonly fs: FileSystem,
    private readonly names: readonly Bytes[] = [],
  ) {
    this.key = ['.versions', ...names].join('/');
  }

  lookup(name: Bytes, caller: Caller): Found | undefined {
    const node = this.#version(this.#fromWindows(name), caller) ?? this.#below(name, caller);
    return node && { node, validSeconds: 0 };
  }

  list(caller: Caller): Listed[] {
    const { tables, timeline } = this.fs;
    const nowUs = timeline.now();
    const listed = new Map<Bytes, Node>();
    const spelled = isSamba(caller) ? (name: Bytes): Bytes => withoutColons(name) + this.#extension : String;
    for (const holding of holdings(tables, this.names, timeline.horizonUs, nowUs)) {
      for (const timeUs of versionsOf(tables, holding, nowUs)) {
        if (this.#admits(holding, timeUs, caller))
          listed.set(spelled(timeline.name(timeUs)), this.#nodeAt(holding, timeUs));
      }
      if (holding.type !== S_IFDIR) continue;
      const [fromUs, toUs] = [Math.max(holding.fromUs, timeline.horizonUs), Math.min(holding.toUs, nowUs + 1)];
      for (const name of tables.entries.namesDuring(holding.ino, fromUs, toUs)) {
        if (caller.uid === 0 || this.#visible(name, caller, READ)) listed.set(name, this.#folder(name));
      }
    }
    return [...listed.keys()]
      .sort()
      .map((name) => ({ name, node: must(listed.get(name), 'the name came from this map') }));
  }

  /** Windows picks the program for a file by this. */
  get #extension(): Bytes {
    return /(?<=.)\.\w{1,16}$/.exec(this.names.at(-1) ?? '')?.[0] ?? '';
  }

  /** The usual name of a version, from the one that Samba is shown. */
  #fromWindows(name: Bytes): Bytes {
    const [, hour, minute, second, extension] = WINDOWS_NAME.exec(name) ?? [];
    return extension === this.#extension ? [hour, minute, second].join(':') : name;
  }

  #version(name: Bytes, caller: Caller): Node | undefined {
    const seconds = VERSION_NAME.exec(name)?.[1];
    if (!seconds || !new Date(`${seconds}Z`).toJSON()?.startsWith(seconds)) return undefined;
    const { tables, timeline } = this.fs;
    for (const timeUs of timeline.showings(name, timeline.now())) {
      const shownUs = Math.max(timeUs, timeline.horizonUs);
      const [holding] = holdings(tables, this.names, shownUs, shownUs);
      if (!holding || !isVersion(tables, holding, timeUs)) continue;
      if (!this.#admits(holding, timeUs, caller)) throw new Errno('EACCES');
      return this.#nodeAt(holding, timeUs);
    }
    return undefined;
  }

  #below(name: Bytes, caller: Caller): Node | undefined {
    const { tables, timeline } = this.fs;
    const nowUs = timeline.now();
    if (caller.uid !== 0) {
      // Whether a name exists must not show through a directory that is closed.
      const directories = holdings(tables, this.names, timeline.horizonUs, nowUs).filter(
        ({ type }) => type === S_IFDIR,
      );
      const open = directories.some(({ ino }) => latestPermits(tables, ino, caller, SEARCH));
      if (directories.length > 0 && !open) throw new Errno('EACCES');
      return this.#visible(name, caller, SEARCH) ? this.#folder(name) : undefined;
    }
    return holdings(tables, [...this.names, name], timeline.horizonUs, nowUs, 1).length > 0
      ? this.#folder(name)
      : undefined;
  }

  /** Whether the caller could have found the name at the start or at the end of some time during which it was there. */
  #visible(name: Bytes, caller: Caller, wanted: number): boolean {
    const { tables, timeline } = this.fs;
    const nowUs = timeline.now();
    return holdings(tables, [...this.names, name], timeline.horizonUs, nowUs).some((holding) =>
      [holding.fromUs, Math.min(holding.toUs - 1, nowUs)].some((timeUs) =>
        this.#admits(holding, timeUs, caller, wanted),
      ),
    );
  }

  /** The kernel checks the version's own permissions, but never sees the directories that led to it. */
  #admits({ via }: Holding, timeUs: number, caller: Caller, wantedOfLast = SEARCH): boolean {
    if (caller.uid === 0) return true;
    const { tables, timeline } = this.fs;
    const view = viewAt(tables, Math.max(timeUs, timeline.horizonUs));
    return via.every((dir, index) => {
      const wanted = index === via.length - 1 ? wantedOfLast : SEARCH;
      const then = view.inode(dir);
      return then !== undefined && permits(view, then, caller, wanted) && latestPermits(tables, dir, caller, wanted);
    });
  }

  #nodeAt({ ino }: Holding, timeUs: number): Node {
    return treeNode(this.fs.timeline.tree(Math.max(timeUs, this.fs.timeline.horizonUs)), ino);
  }

  #folder(name: Bytes): Folder {
    return new VersionsFolder(this.fs, [...this.names, name]);
  }
}
