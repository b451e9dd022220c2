// What the S3 library needs of a bucket, beyond what every place for objects has.
import type { Entry, Objects } from '../objects/objects.js';
import type { RestoreTier } from './classes.js';

export interface StoredEntry extends Entry {
  /** It differs between objects with different contents. */
  readonly tag?: string | undefined;
  readonly storageClass?: string | undefined;
  /** By the server's clock. */
  readonly ageMs?: number | undefined;
}

export interface ObjectState {
  readonly readiness: 'ready' | 'cold' | 'restoring';
  /** For an object that Intelligent-Tiering has archived, the class whose restores take as long. */
  readonly storageClass: string;
  /** Whether a restore moves it back for good, and so takes no number of days. */
  readonly tiered?: boolean;
  /** For how much longer Object Lock keeps it, by the server's clock. Infinity under a legal hold. */
  readonly lockedMs: number;
}

export interface Storage extends Objects {
  /** Whether a response has shown that the bucket keeps versions. Only such a bucket can lock objects. */
  readonly versioned: boolean;
  list(folder: string, filter?: { stem?: string; after?: string }): Promise<StoredEntry[]>;
  /** Undefined if there is no such object. */
  stat(key: string): Promise<ObjectState | undefined>;
  /** Starts a restore, and does not wait for it. Without `days`, the object does not go back. */
  restore(key: string, tier: RestoreTier, days: number | undefined): Promise<void>;
  /** Finds out whether the server refuses to overwrite, by writing an object that never changes again as it is. */
  testExclusion?(key: string): Promise<void>;
  /** Deletes for good those objects whose keys begin so, and that a delete has only hidden. */
  sweep?(stem: string): Promise<void>;
  problems?(): string[];
}
