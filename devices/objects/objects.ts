// What a library needs of a place that keeps named, immutable objects: a bucket, or a directory.
import { isFault } from '../library-errors.js';

/** What a block holds. Its first part is its head. */
export type BlockKind = 'data' | 'metadata';

export interface Entry {
  /** What follows the listed folder in the key. */
  readonly name: string;
  readonly sizeBytes: number;
}

/** Keys are relative to the location, and have `/` between their parts. */
export interface Objects {
  readonly location: string;
  /** The same for all locations that one failure would take. */
  readonly service: string;
  /** The objects and subfolders in `folder` whose names start with `stem`, ascending. A subfolder's name ends in `/`. */
  list(folder: string, filter?: { stem?: string; after?: string }): Promise<Entry[]>;
  /** Undefined if there is no such object. */
  get(key: string, maxBytes?: number): Promise<Buffer | undefined>;
  /** False if the key is taken. The object appears whole or not at all, and is durable when this resolves. */
  create(key: string, parts: readonly Buffer[], kind?: BlockKind): Promise<boolean>;
  /** `guard` runs before each attempt, and can forbid it. It fails as `retained` if the place allows no deletes. */
  remove(key: string, guard?: () => Promise<void>): Promise<void>;
  close(): void;
}

/** Removes a mark or a word that a later one has replaced. False if it must stay, which does no harm. */
export async function discard(objects: Objects, key: string): Promise<boolean> {
  try {
    await objects.remove(key);
    return true;
  } catch (error) {
    if (!isFault(error, 'retained')) throw error;
    return false;
  }
}
