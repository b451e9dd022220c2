// The few S3 requests that the library needs.
import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import * as s3 from '@aws-sdk/client-s3';
import type { Clock } from '../../base/clock.js';
import { UsageError } from '../../base/errors.js';
import { totalLength } from '../disk/parts.js';
import { LibraryError } from '../library.js';
import { BLOCKS } from '../objects/keys.js';
import type { BlockKind } from '../objects/objects.js';
import { needsRestore, type ColdOptions, type RestoreTier } from './classes.js';
import { Connection, type ConnectionOptions } from './connection.js';
import { Digester } from './digests.js';
import { isDenial, nameOf, statusOf } from './errors.js';
import { type Attempt, DEFAULT_PATIENCE, type Patience, Retrier } from './retry.js';
import type { ObjectState, Storage, StoredEntry } from './storage.js';
import { download, Throttle, Upload } from './transfer.js';
import { Versions } from './versions.js';

export interface BucketOptions extends ConnectionOptions, Pick<ColdOptions, 'storageClass'> {
  readonly url: string;
  /** In bytes per second. */
  readonly uploadLimit?: number | undefined;
  readonly downloadLimit?: number | undefined;
  /** The admin's word that no second writer will ever run, which a server that ignores If-None-Match needs. */
  readonly soleWriter?: boolean | undefined;
  readonly patience?: Partial<Patience>;
}

/** An object's user metadata may take 2 KiB, and base 64 adds a third. */
const MOST_HEAD_BYTES = 1400;

/** The SDK's types make every field of a response optional. */
function given<T>(field: T | undefined, name: string): T {
  if (field === undefined) throw new Error(`the response has no ${name}`);
  return field;
}

function stateOf(found: s3.HeadObjectOutput, serverMs: number): ObjectState {
  const { StorageClass = 'STANDARD', ArchiveStatus, Restore = '', ObjectLockRetainUntilDate: until } = found;
  const storageClass = ArchiveStatus ? (ArchiveStatus === 'ARCHIVE_ACCESS' ? 'GLACIER' : 'DEEP_ARCHIVE') : StorageClass;
  const ongoing = /ongoing-request="(\w+)"/.exec(Restore)?.[1];
  return {
    readiness: ongoing === 'true' ? 'restoring' : ongoing || !needsRestore(storageClass) ? 'ready' : 'cold',
    storageClass,
    tiered: ArchiveStatus !== undefined,
    lockedMs: found.ObjectLockLegalHoldStatus === 'ON' ? Infinity : Math.max(0, (until?.getTime() ?? 0) - serverMs),
  };
}

/** Whoever asks for more of a cold object than this wants its data. */
const HEAD_READ_BYTES = 4096;

/** The objects under one s3:// URL. Keys are relative to it, and each call is retried. */
export class Bucket implements Storage {
  readonly location: string;
  /** The same for all prefixes of one bucket. */
  readonly service: string;
  readonly #name: string;
  readonly #prefix: string;
  readonly #options: BucketOptions;
  readonly #connection: Connection;
  readonly #retrier: Retrier;
  readonly #versions: Versions;
  readonly #throttles: Readonly<Record<'up' | 'down', Throttle>>;
  readonly #digester: Digester;
  /** What the server does with If-None-Match. */
  #condition: 'untested' | 'honours' | 'ignores' | 'rejects' = 'untested';
  /** How many erased objects could only be hidden. */
  #stranded = 0;

  constructor(options: BucketOptions, clock: Clock) {
    const [, name, path] = /^s3:\/\/([\w.-]+)(?:\/+(.*?))?\/*$/.exec(options.url) ?? [];
    if (!name) throw new UsageError('An S3 library is named like s3://bucket/prefix.');
    this.location = path ? `s3://${name}/${path}` : `s3://${name}`;
    this.service = `bucket ${name} at ${options.endpoint ?? 'AWS'}`;
    this.#name = name;
    this.#prefix = path ? `${path}/` : '';
    this.#options = options;
    this.#connection = new Connection(name, options);
    const patience = { ...DEFAULT_PATIENCE, ...options.patience };
    this.#retrier = new Retrier(this.#connection, { location: this.location, bucket: name }, patience, clock);
    this.#versions = new Versions(name, this.#retrier);
    this.#throttles = {
      up: new Throttle(options.uploadLimit, clock),
      down: new Throttle(options.downloadLimit, clock),
    };
    this.#digester = new Digester(clock);
  }

  get versioned(): boolean {
    return this.#connection.versioned;
  }

  async list(folder: string, { stem = '', after }: { stem?: string; after?: string } = {}): Promise<StoredEntry[]> {
    const base = this.#prefix + folder;
    const entries: StoredEntry[] = [];
    let token: string | undefined;
    do {
      const from = token ? { ContinuationToken: token } : { StartAfter: after && base + after };
      const input = { Bucket: this.#name, Prefix: base + stem, Delimiter: '/', ...from };
      const page = await this.#retrier.run(({ client, abortSignal }) =>
        client.send(new s3.ListObjectsV2Command(input), { abortSignal }),
      );
      for (const { Key, Size, ETag: tag, StorageClass: storageClass, LastModified } of page.Contents ?? []) {
        const ageMs = LastModified && this.#connection.serverMs - LastModified.getTime();
        const name = given(Key, 'Key').slice(base.length);
        entries.push({ name, sizeBytes: given(Size, 'Size'), tag, storageClass, ageMs });
      }
      for (const { Prefix } of page.CommonPrefixes ?? [])
        entries.push({ name: given(Prefix, 'Prefix').slice(base.length), sizeBytes: 0 });
      token = page.NextContinuationToken;
    } while (token);
    return entries;
  }

  get(key: string, maxBytes?: number): Promise<Buffer | undefined> {
    const Range = maxBytes === undefined ? undefined : `bytes=0-${Math.max(0, maxBytes - 1)}`;
    return this.#retrier.run(async (attempt) => {
      try {
        const command = new s3.GetObjectCommand({ ...this.#at(key), Range });
        const { Body, ContentLength } = await attempt.client.send(command, { abortSignal: attempt.abortSignal });
        const lengthBytes = given(ContentLength, 'Content-Length');
        return (await download(Body as Readable, lengthBytes, this.#throttles.down, attempt)).subarray(0, maxBytes);
      } catch (error) {
        if (nameOf(error) === 'NoSuchKey') return undefined;
        // No range fits an empty object.
        if (statusOf(error) === 416) return Buffer.alloc(0);
        if (nameOf(error) !== 'InvalidObjectState') throw error;
      }
      const head =
        (maxBytes ?? Infinity) > HEAD_READ_BYTES ? undefined : (await this.#head(key, attempt))?.Metadata?.head;
      if (head) return Buffer.from(head, 'base64').subarray(0, maxBytes);
      throw new LibraryError('cold', `${this.location}/${key} is in cold storage, and must be restored to be read.`);
    });
  }

  async stat(key: string): Promise<ObjectState | undefined> {
    const found = await this.#retrier.run((attempt) => this.#head(key, attempt));
    return found && stateOf(found, this.#connection.serverMs);
  }

  restore(key: string, Tier: RestoreTier, Days: number | undefined): Promise<void> {
    return this.#retrier.run(async ({ client, abortSignal }) => {
      const input = { ...this.#at(key), RestoreRequest: { Days, GlacierJobParameters: { Tier } } };
      try {
        await client.send(new s3.RestoreObjectCommand(input), { abortSignal });
      } catch (error) {
        const name = nameOf(error);
        if (name === 'RestoreAlreadyInProgress' || name === 'NoSuchKey') return;
        if (name === 'GlacierExpeditedRetrievalNotAvailable') Tier = 'Standard';
        if (name !== 'AccessDenied' || !isDenial(error)) throw error;
        throw new LibraryError(
          'refused',
          `The credentials do not allow restores on ${this.location} (s3:RestoreObject).`,
        );
      }
    });
  }

  /** A token tells this call's own object, whose response was lost, from another's. */
  async create(key: string, parts: readonly Buffer[], kind?: BlockKind): Promise<boolean> {
    const upload = randomUUID();
    // Every block gets it, as a lifecycle rule can make any of them cold.
    const head = kind && parts[0] && parts[0].length <= MOST_HEAD_BYTES && parts[0].toString('base64');
    const put = await this.#putter(key, parts, {
      Metadata: head ? { upload, head } : { upload },
      StorageClass: kind === 'data' ? this.#options.storageClass : undefined,
    });
    return this.#retrier.run(async (attempt) => {
      const found = this.#overwrites ? await this.#head(key, attempt) : undefined;
      if (!found && (await put(attempt))) return true;
      const rival = found ?? (await this.#head(key, attempt));
      if (!rival) throw new Error('the object was deleted meanwhile');
      return rival.Metadata?.upload === upload;
    });
  }

  async testExclusion(key: string): Promise<void> {
    const bytes = this.#condition === 'untested' && (await this.get(key));
    if (!bytes) return;
    const overwritten = await this.#retrier.run(await this.#putter(key, [bytes], {}));
    if (this.#condition === 'untested') this.#condition = overwritten ? 'ignores' : 'honours';
  }

  /** Versions go before the object is hidden, so that a crash leaves nothing that is paid for and out of sight. */
  async remove(key: string, guard?: () => Promise<void>): Promise<void> {
    const [Key, known] = [this.#prefix + key, this.versioned];
    let outcome = known ? await this.#versions.purge(Key, guard) : 'kept';
    if (outcome === 'kept' && !(await this.#versions.delete(Key, undefined, guard))) {
      throw new LibraryError('retained', `${this.location} does not allow objects to be deleted.`);
    }
    if (!known) outcome = this.versioned ? await this.#versions.purge(Key, guard) : 'gone';
    // Marks and words are tiny, and are swept up later.
    if (outcome !== 'gone' && key.startsWith(BLOCKS)) this.#stranded++;
  }

  sweep(stem: string): Promise<void> {
    return this.#versions.sweep(this.#prefix + stem);
  }

  problems(): string[] {
    return [
      this.#overwrites &&
        !this.#options.soleWriter &&
        `${this.location} ${this.#condition} If-None-Match, so two writers that run at once could overwrite each other's objects. ` +
          'Unmount this store before any rebuild or clone of it writes there. To accept that, set sole_writer = true for the pool.',
      this.#stranded > 0 &&
        `${this.location} keeps versions, and refused to delete those of ${this.#stranded} erased objects, so their space is not freed. ` +
          'Allow s3:ListBucketVersions, s3:DeleteObjectVersion and s3:GetObjectRetention, or let a lifecycle rule expire noncurrent versions.',
    ].filter((line) => line !== false);
  }

  close(): void {
    this.#retrier.close();
    this.#connection.close();
    void this.#digester.close();
  }

  get #overwrites(): boolean {
    return this.#condition === 'ignores' || this.#condition === 'rejects';
  }

  #at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.#name, Key: this.#prefix + key };
  }

  async #head(key: string, { client, abortSignal }: Attempt): Promise<s3.HeadObjectOutput | undefined> {
    try {
      return await client.send(new s3.HeadObjectCommand(this.#at(key)), { abortSignal });
    } catch (error) {
      if (statusOf(error) !== 404) throw error;
      return undefined;
    }
  }

  /** Resolves with one attempt at an upload, which is false if the server says that the key is taken. */
  async #putter(
    key: string,
    parts: readonly Buffer[],
    fields: Partial<s3.PutObjectCommandInput>,
  ): Promise<(attempt: Attempt) => Promise<boolean>> {
    const { sha256, md5 } = await this.#digester.digest(parts);
    const input = { ...this.#at(key), ...fields, ContentLength: totalLength(parts), ContentMD5: md5 };
    return async (attempt) => {
      const IfNoneMatch = this.#condition === 'rejects' ? undefined : '*';
      const Body = new Upload(parts, this.#throttles.up, attempt);
      const command = new s3.PutObjectCommand({ ...input, IfNoneMatch, Body });
      command.middlewareStack.add(
        (next) => (args) => {
          (args.request as { headers: Record<string, string> }).headers['x-amz-content-sha256'] = sha256;
          return next(args);
        },
        { step: 'build' },
      );
      try {
        await attempt.client.send(command, { abortSignal: attempt.abortSignal });
        return true;
      } catch (error) {
        Body.abandon();
        if (statusOf(error) === 412) return false;
        if (statusOf(error) !== 501 || !IfNoneMatch) throw error;
        this.#condition = 'rejects';
        throw new Error('If-None-Match is not implemented', { cause: error });
      }
    };
  }
}
