// Another store's library, as the layers above hand it over.
import type { Library } from '../../devices/library.js';
import type { ArchiveKey } from '../archive/format/cipher.js';

export interface SourceLibrary {
  /** The name of its pool in the settings. */
  readonly name: string;
  readonly library: Library;
  readonly key: ArchiveKey | undefined;
  readonly longestWaitSeconds: number;
}
