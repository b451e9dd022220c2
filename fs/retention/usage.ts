// What the present and the history below a path take, from the catalog alone. docs/guides/history.md gives the rules.
import { Failure } from '../../base/errors.js';
import { display, joinPath, splitPath, type Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, ROOT_INO, type Inode } from '../inode.js';
import { Pace } from '../pruning/pace.js';
import { WindowReader } from '../pruning/prunable.js';
import type { Naming } from '../purge/past.js';
import { namingsAt, namingsIn } from '../purge/scope.js';
import { FOREVER } from '../tables/schema.js';

export interface UsageRow {
  /** A path from the top of the mount, or a uid in digits. */
  readonly name: Bytes;
  files: number;
  presentBytes: number;
  historyBytes: number;
  onlineBytes: number;
}

/** Each is given an inode's latest version, which has no links if it is deleted, and where it is or last was. */
export interface UsageFilter {
  /** False keeps all that is or was in a directory out. It is also asked of the directories above the path. */
  enters?(directory: Inode, path: Bytes): boolean;
  /** False leaves out a file with its past, or a directory with all that is in it. */
  includes?(inode: Inode, path: Bytes): boolean;
  /** False leaves out the history that a file got at that instant. */
  includesPast?(inode: Inode, timeUs: number): boolean;
}

export interface UsageRequest {
  readonly path: Bytes;
  readonly by: 'directory' | 'owner';
  readonly filter?: UsageFilter | undefined;
  readonly signal?: AbortSignal | undefined;
}

interface Found {
  readonly inode: Inode;
  readonly path: Bytes;
  /** The row of `--by directory` that it counts in. */
  readonly row: Bytes;
}

class Usage {
  readonly rows = new Map<Bytes, UsageRow>();
  readonly #pace: Pace;
  /** Only what can be met twice is remembered. */
  readonly #files = new Set<number>();
  readonly #slices = new Set<number>();

  constructor(
    private readonly fs: FileSystem,
    private readonly request: UsageRequest,
  ) {
    this.#pace = new Pace(fs.options.clock, request.signal);
  }

  /** All that is at the path, or was there last. */
  async find(): Promise<Found[]> {
    const { tables } = this.fs;
    const root = tables.inodes.latest(ROOT_INO);
    let found: Found[] = root ? [{ inode: root, path: '', row: '' }] : [];
    for (const name of splitPath(this.request.path)) {
      const below: Found[] = [];
      for (const above of found.filter((some) => this.#enters(some))) {
        for (const naming of namingsAt(tables, above.inode.ino, name)) {
          below.push(...this.#resolve(naming, above, true));
          await this.#pace.spend(2);
        }
      }
      found = below;
    }
    return found;
  }

  async count(tops: readonly Found[]): Promise<void> {
    const pending: Found[] = [];
    const visit = async (found: Found): Promise<void> => {
      if (this.request.by === 'directory') this.#rowOf(found);
      if (isDirectory(found.inode)) pending.push(found);
      else await this.#countFile(found);
    };
    for (const top of tops) await visit(top);
    for (let next = pending.pop(); next; next = pending.pop()) {
      const isTop = next.path === tops[0]?.path;
      for (const page of this.#enters(next) ? namingsIn(this.fs.tables, next.inode.ino) : []) {
        for (const naming of page) {
          for (const found of this.#resolve(naming, next, false)) {
            await visit(isTop && isDirectory(found.inode) ? { ...found, row: found.path } : found);
          }
          await this.#pace.spend(4);
        }
      }
    }
  }

  #enters({ inode, path }: Found): boolean {
    return isDirectory(inode) && (this.request.filter?.enters?.(inode, path) ?? true);
  }

  /** Nothing, unless the name is one that the inode has, or the last that it had. */
  #resolve({ dir, name, ino, diedUs }: Naming, above: Found, isRow: boolean): Found[] {
    const { inodes, catalog } = this.fs.tables;
    const inode = inodes.latest(ino);
    if (!inode) return [];
    if (diedUs < FOREVER) {
      const later = 'SELECT 1 FROM old_entries WHERE ino = ? AND (died, dir, name) > (?, ?, ?)';
      if (inode.nlink > 0 || catalog.value(later, ino, diedUs, dir, name) !== undefined) return [];
    }
    const path = joinPath(above.path, name);
    return (this.request.filter?.includes?.(inode, path) ?? true)
      ? [{ inode, path, row: isRow ? path : above.row }]
      : [];
  }

  #rowOf({ inode, row }: Found): UsageRow {
    const name = this.request.by === 'owner' ? String(inode.uid) : row;
    const sums = this.rows.get(name) ?? { name, files: 0, presentBytes: 0, historyBytes: 0, onlineBytes: 0 };
    this.rows.set(name, sums);
    return sums;
  }

  async #countFile(found: Found): Promise<void> {
    const { tables, hsm, advisor } = this.fs;
    const { ino, nlink, dataBytes } = found.inode;
    if (this.#files.has(ino)) return;
    if (nlink > 1) this.#files.add(ino);
    const row = this.#rowOf(found);
    const isOnline = (slice: number): boolean => hsm.data.get(slice)?.disk?.damaged === 0;
    if (nlink > 0) [row.files, row.presentBytes] = [row.files + 1, row.presentBytes + dataBytes];
    for (const window of tables.windows.all(ino)) {
      const reader = new WindowReader(tables, ino, window, this.#pace.stepRows);
      for (let weight = reader.advance(); weight > 0; weight = reader.advance()) await this.#pace.spend(2 * weight);
      for (const { slice, length } of nlink > 0 ? tables.windows.at(ino, window, FOREVER) : []) {
        reader.lastUs.delete(slice);
        if (isOnline(slice)) row.onlineBytes += length;
      }
      for (const [slice, timeUs] of reader.lastUs) {
        await this.#pace.spend(3);
        if (this.request.filter?.includesPast?.(found.inode, timeUs) === false) continue;
        const isShared = tables.catalog.number('SELECT count(*) FROM refs WHERE slice = ?', slice) > 1;
        if (isShared && (this.#slices.has(slice) || advisor.isCurrent(slice))) continue;
        if (isShared) this.#slices.add(slice);
        const length = hsm.data.get(slice)?.length ?? 0;
        row.historyBytes += length;
        if (isOnline(slice)) row.onlineBytes += length;
      }
    }
  }
}

/** The largest come first. A path that the filter hides gives the same error as one that never was. */
export async function usageOf(fs: FileSystem, request: UsageRequest): Promise<UsageRow[]> {
  fs.writes.settle();
  const usage = new Usage(fs, request);
  const tops = await usage.find();
  if (tops.length === 0) {
    throw new Failure(`${display(request.path)} does not exist, and no deleted file that is kept was last there.`);
  }
  await usage.count(tops);
  const total = ({ presentBytes, historyBytes }: UsageRow): number => presentBytes + historyBytes;
  return [...usage.rows.values()].sort((a, b) => total(b) - total(a) || (a.name < b.name ? -1 : 1));
}
