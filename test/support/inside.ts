// Tests look behind the walls of `hsm`, so they know a file system by a type that shows its parts.
import { FileSystem as Walled, type FileSystemOptions } from '../../fs/file-system.js';
import type { Parts } from '../../hsm/parts.js';

export type { FileSystemOptions };
export type FileSystem = { readonly hsm: Parts } & Walled;
export const FileSystem = Walled as unknown as new (options: FileSystemOptions) => FileSystem;

/** For a file system that the product has opened. */
export const inside = (fs: Walled) => fs as FileSystem;
