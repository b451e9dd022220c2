// The few S3 requests that the library needs.
import { createHash, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import * as s3 from '@aws-sdk/client-s3';
import type { Clock } from '../../base/clock.js';
import { totalLength } from '../disk/directory.js';
import { UsageError } from '../../base/errors.js';
import type { Entry, Objects } from '../objects/objects.js';
import { nameOf, statusOf } from './errors.js';
import { type Attempt, DEFAULT_PATIENCE, type Patience, Retrier } from './retry.js';

export interface BucketOptions {
  readonly url: string;
  readonly endpoint?: string;
  readonly region?: string;
  readonly patience?: Partial<Patience>;
}

const CHUNK_BYTES = 1024 * 1024;
const quiet = (): void => {};

function* chunksOf(parts: readonly Buffer[], progress = quiet): Generator<Buffer> {
  for (const part of parts) {
    for (let at = 0; at < part.length; at += CHUNK_BYTES) {
      progress();
      yield part.subarray(at, at + CHUNK_BYTES);
    }
  }
}

async function download(body: Readable, lengthBytes: number, { progress }: Attempt): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  let done = 0;
  // Iterating over the stream would join the waiting chunks first, which copies them once more.
  body.on('data', (chunk: Buffer) => {
    done += chunk.copy(bytes, done);
    progress();
  });
  await finished(body);
  if (done < lengthBytes) throw new Error('the response was cut short');
  return bytes;
}

/** The SDK's types make every field of a response optional. */
function given<T>(field: T | undefined, name: string): T {
  if (field === undefined) throw new Error(`the response has no ${name}`);
  return field;
}

function makeClient({ endpoint, region }: BucketOptions): s3.S3Client {
  if (endpoint !== undefined && !(URL.canParse(endpoint) && /^https?:\/\/[^@]+$/.test(endpoint))) {
    throw new UsageError('The S3 endpoint must be an http:// or https:// URL without a user name or password.');
  }
  // The SDK's notice about its own future releases is nothing that a user of this one can act on.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  return new s3.S3Client({
    endpoint,
    region: region ?? process.env.AWS_REGION ?? process.env.AWS_DEFAULT_REGION ?? 'us-east-1',
    forcePathStyle: endpoint !== undefined,
    maxAttempts: 1,
    // Many servers do not know the SDK's trailing checksums. All check the payload hash that is signed.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    logger: { debug: quiet, info: quiet, warn: quiet, error: quiet },
  });
}

/** The objects under one s3:// URL. Keys are relative to it, and each call is retried. */
export class Bucket implements Objects {
  readonly location: string;
  /** The same for all prefixes of one bucket. */
  readonly service: string;
  readonly #name: string;
  readonly #prefix: string;
  readonly #client: s3.S3Client;
  readonly #retrier: Retrier;
  readonly #clock: Clock;

  constructor(options: BucketOptions, clock: Clock) {
    const [, name, path] = /^s3:\/\/([\w.-]+)(?:\/+(.*?))?\/*$/.exec(options.url) ?? [];
    if (!name) throw new UsageError('An S3 library is named like s3://bucket/prefix.');
    this.location = path ? `s3://${name}/${path}` : `s3://${name}`;
    this.service = `bucket ${name} at ${options.endpoint ?? 'AWS'}`;
    this.#name = name;
    this.#prefix = path ? `${path}/` : '';
    this.#client = makeClient(options);
    this.#retrier = new Retrier(this.location, name, { ...DEFAULT_PATIENCE, ...options.patience }, clock);
    this.#clock = clock;
  }

  /** The objects and subfolders in `folder` whose names start with `stem`, ascending. A subfolder's name ends in `/`. */
  async list(folder: string, { stem = '', after }: { stem?: string; after?: string } = {}): Promise<Entry[]> {
    const base = this.#prefix + folder;
    const entries: Entry[] = [];
    let token: string | undefined;
    do {
      const from = token ? { ContinuationToken: token } : { StartAfter: after && base + after };
      const input = { Bucket: this.#name, Prefix: base + stem, Delimiter: '/', ...from };
      const page = await this.#retrier.run(({ abortSignal }) =>
        this.#client.send(new s3.ListObjectsV2Command(input), { abortSignal }),
      );
      for (const { Key, Size } of page.Contents ?? [])
        entries.push({ name: given(Key, 'Key').slice(base.length), sizeBytes: given(Size, 'Size') });
      for (const { Prefix } of page.CommonPrefixes ?? [])
        entries.push({ name: given(Prefix, 'Prefix').slice(base.length), sizeBytes: 0 });
      token = page.NextContinuationToken;
    } while (token);
    return entries;
  }

  /** Undefined if there is no such object. */
  get(key: string, maxBytes?: number): Promise<Buffer | undefined> {
    const Range = maxBytes === undefined ? undefined : `bytes=0-${Math.max(0, maxBytes - 1)}`;
    return this.#retrier.run(async (attempt) => {
      try {
        const command = new s3.GetObjectCommand({ ...this.#at(key), Range });
        const { Body, ContentLength } = await this.#client.send(command, { abortSignal: attempt.abortSignal });
        return (await download(Body as Readable, given(ContentLength, 'Content-Length'), attempt)).subarray(
          0,
          maxBytes,
        );
      } catch (error) {
        if (nameOf(error) === 'NoSuchKey') return undefined;
        // No range fits an empty object.
        if (statusOf(error) === 416) return Buffer.alloc(0);
        throw error;
      }
    });
  }

  /** False if the key is taken. A token tells this call's own object, whose response was lost, from another's. */
  async create(key: string, parts: readonly Buffer[]): Promise<boolean> {
    const Metadata = { upload: randomUUID() };
    const input = { ...this.#at(key), IfNoneMatch: '*', ContentLength: totalLength(parts), Metadata };
    const sha256 = await this.#hash(parts);
    return this.#retrier.run(async ({ abortSignal, progress }) => {
      const command = new s3.PutObjectCommand({ ...input, Body: Readable.from(chunksOf(parts, progress)) });
      command.middlewareStack.add(
        (next) => (args) => {
          (args.request as { headers: Record<string, string> }).headers['x-amz-content-sha256'] = sha256;
          return next(args);
        },
        { step: 'build' },
      );
      try {
        await this.#client.send(command, { abortSignal });
        return true;
      } catch (error) {
        if (statusOf(error) !== 412) throw error;
      }
      const found = await this.#client.send(new s3.HeadObjectCommand(this.#at(key)), { abortSignal });
      return found.Metadata?.upload === Metadata.upload;
    });
  }

  /** `guard` runs before each attempt, and can forbid it. */
  async remove(key: string, guard?: () => Promise<void>): Promise<void> {
    await this.#retrier.run(
      ({ abortSignal }) => this.#client.send(new s3.DeleteObjectCommand(this.#at(key)), { abortSignal }),
      guard,
    );
  }

  close(): void {
    this.#retrier.close();
    this.#client.destroy();
  }

  #at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.#name, Key: this.#prefix + key };
  }

  async #hash(parts: readonly Buffer[]): Promise<string> {
    const hash = createHash('sha256');
    for (const chunk of chunksOf(parts)) {
      hash.update(chunk);
      if (chunk.length === CHUNK_BYTES) await this.#clock.breathe();
    }
    return hash.digest('hex');
  }
}
