// What transactions, reservations and publishing need of the `FileSystem` that is made of them.
import type { Hsm, HsmOptions } from '../hsm/index.js';
import type { Timeline } from './history/timeline.js';
import type { OpenFiles } from './open-files.js';
import type { WriteBuffer } from './posix/write-buffer.js';
import type { Link } from './tables/entries.js';
import type { Tables } from './tables/tables.js';
import type { Editor, Tree } from './tree.js';

export interface Core {
  readonly options: HsmOptions;
  readonly hsm: Hsm;
  readonly tables: Tables;
  readonly timeline: Timeline;
  readonly present: Tree;
  readonly writes: WriteBuffer;
  readonly openFiles: OpenFiles;
  readonly kernelCache: KernelCache | undefined;
  newIno(): number;
  /** Throws EROFS unless the tree can be changed. */
  editorOf(tree: Tree): Editor;
}

/** What a change makes wrong in the kernel's caches. */
export interface Staleness {
  readonly names: readonly Link[];
  readonly inodes: readonly number[];
  /** The files whose bytes may change, with their sizes before and after. */
  readonly contents: ReadonlyMap<number, { readonly oldSize: number; readonly newSize: number }>;
}

/** A driver's hold on what the kernel caches of the present. */
export interface KernelCache {
  /**
   * Empties the cache of what `foresee` names, and keeps it empty until `change` has run, so that no program sees the
   * old tree after the new one. Mapped pages that are dirty reach the file system first.
   */
  replace(foresee: () => Staleness, change: () => Staleness): Promise<void>;
}
