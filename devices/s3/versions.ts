// Frees the space of deleted objects in a bucket that keeps versions, where a plain delete only hides them.
import { DeleteObjectCommand, ListObjectVersionsCommand } from '@aws-sdk/client-s3';
import { isDenial } from './errors.js';
import type { Attempt, Retrier } from './retry.js';

interface Version {
  readonly id: string;
  readonly isMarker: boolean;
  readonly isLatest: boolean;
}

/** `kept` leaves the object as it was seen before, visible or not. */
type Outcome = 'gone' | 'hidden' | 'kept';
type Guard = (() => Promise<void>) | undefined;

/** Keys come oldest first, so after so many refusals the rest is locked too. */
const MOST_REFUSALS = 16;
const MOST_PAGES = 20;

export class Versions {
  constructor(
    private readonly bucket: string,
    private readonly retrier: Retrier,
  ) {}

  /** Deletes one version, or without `VersionId` makes a plain delete. False if that is not allowed. */
  async delete(Key: string, VersionId: string | undefined, guard: Guard): Promise<boolean> {
    const command = new DeleteObjectCommand({ Bucket: this.bucket, Key, VersionId });
    return (
      (await this.#unlessDenied(({ client, abortSignal }) => client.send(command, { abortSignal }), guard)) !==
      undefined
    );
  }

  /** Deletes every version of an object, as far as that is allowed. */
  async purge(key: string, guard: Guard): Promise<Outcome> {
    const found = await this.#list(key);
    return found ? this.#purge(key, found.get(key) ?? [], guard) : 'kept';
  }

  /** Purges the hidden objects whose keys begin with `prefix`. */
  async sweep(prefix: string): Promise<void> {
    let refusals = 0;
    for (const [key, versions] of (await this.#list(prefix)) ?? []) {
      // While versioning is suspended, a new object would have the same id as the marker that it replaces.
      if (!versions.some(({ isLatest, isMarker, id }) => isLatest && isMarker && id !== 'null')) continue;
      if ((await this.#purge(key, versions, undefined)) !== 'gone' && ++refusals === MOST_REFUSALS) return;
    }
  }

  // The latest goes last, so that no earlier one ever comes to light.
  async #purge(key: string, versions: readonly Version[], guard: Guard): Promise<Outcome> {
    const latest = versions.find(({ isLatest }) => isLatest);
    for (const { id } of [...versions.filter((some) => some !== latest), ...(latest ? [latest] : [])]) {
      if (!(await this.delete(key, id, guard))) return latest?.isMarker ? 'hidden' : 'kept';
    }
    return 'gone';
  }

  /** By key. Undefined if that is not allowed. A key of which only some versions were listed is left out. */
  async #list(Prefix: string): Promise<Map<string, Version[]> | undefined> {
    const found = new Map<string, Version[]>();
    let from: { KeyMarker?: string | undefined; VersionIdMarker?: string | undefined } = {};
    for (let pages = 0; pages < MOST_PAGES; pages++) {
      const command = new ListObjectVersionsCommand({ Bucket: this.bucket, Prefix, ...from });
      const page = await this.#unlessDenied(({ client, abortSignal }) => client.send(command, { abortSignal }));
      if (!page) return undefined;
      for (const [isMarker, listed = []] of [
        [false, page.Versions],
        [true, page.DeleteMarkers],
      ] as const) {
        for (const { Key = '', VersionId: id = 'null', IsLatest: isLatest = false } of listed) {
          found.set(Key, [...(found.get(Key) ?? []), { id, isMarker, isLatest }]);
        }
      }
      if (!page.IsTruncated) return found;
      from = { KeyMarker: page.NextKeyMarker, VersionIdMarker: page.NextVersionIdMarker };
    }
    found.delete(from.KeyMarker ?? '');
    return found;
  }

  #unlessDenied<T>(request: (attempt: Attempt) => Promise<T>, guard?: Guard): Promise<T | undefined> {
    const tolerate = (error: unknown): undefined => {
      if (!isDenial(error)) throw error;
    };
    return this.retrier.run((attempt) => request(attempt).catch(tolerate), guard);
  }
}
