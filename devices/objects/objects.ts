// What a library needs of a place that keeps named, immutable objects: a bucket, or a directory.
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
  create(key: string, parts: readonly Buffer[]): Promise<boolean>;
  /** `guard` runs before each attempt, and can forbid it. */
  remove(key: string, guard?: () => Promise<void>): Promise<void>;
  close(): void;
}
