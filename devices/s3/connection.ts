// The SDK's client for one bucket, which is made anew when the region or the credentials turn out to have changed.
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { UsageError } from '../../base/errors.js';
import { mayBeStaleCredentials, rightRegionOf } from './errors.js';
import { routeTo, type Route } from './route.js';

export interface ConnectionOptions {
  readonly endpoint?: string | undefined;
  readonly region?: string | undefined;
  readonly caFile?: string | undefined;
}

const quiet = (): void => {};

async function keysOf(client: S3Client): Promise<string> {
  const { accessKeyId, secretAccessKey, sessionToken } = await client.config.credentials();
  return JSON.stringify([accessKeyId, secretAccessKey, sessionToken]);
}

export class Connection {
  /** Whether a response has named a version. */
  versioned = false;
  readonly #options: ConnectionOptions;
  readonly #bucket: string;
  #region: string;
  #client: S3Client | undefined;
  #route: Route | undefined;
  #serverMs: number | undefined;

  constructor(bucket: string, options: ConnectionOptions) {
    const { endpoint, region } = options;
    if (endpoint !== undefined && !(URL.canParse(endpoint) && /^https?:\/\/[^@]+$/.test(endpoint))) {
      throw new UsageError('The S3 endpoint must be an http:// or https:// URL without a user name or password.');
    }
    this.#options = options;
    this.#bucket = bucket;
    this.#region = region ?? process.env.AWS_REGION ?? process.env.AWS_DEFAULT_REGION ?? 'us-east-1';
  }

  /** It is made for the first request, so that a wrong proxy or CA file keeps no store from mounting. */
  get client(): S3Client {
    return (this.#client ??= this.#make(this.#region));
  }

  get route(): string {
    return this.#route?.description ?? '';
  }

  /** The server's time at its last response. */
  get serverMs(): number {
    return this.#serverMs ?? Date.now();
  }

  /** Whether a request that failed so on the client `used` is worth sending again at once. */
  async adapt(error: unknown, used: S3Client): Promise<boolean> {
    const region = rightRegionOf(error);
    if (region === undefined && !mayBeStaleCredentials(error)) return false;
    if (used !== this.#client) return true;
    if (region === this.#region) return false;
    const fresh = this.#make(region ?? this.#region, used);
    if (region === undefined) {
      const keys = await Promise.all([used, fresh].map(keysOf)).catch(() => []);
      if (keys[0] === keys[1]) return false;
    }
    if (used === this.#client) [this.#client, this.#region] = [fresh, region ?? this.#region];
    return true;
  }

  close(): void {
    this.#client?.destroy();
  }

  /** A successor keeps the sockets, so that transfers under way go on. */
  #make(region: string, before?: S3Client): S3Client {
    const { endpoint, caFile } = this.#options;
    const { AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL } = process.env;
    const server = endpoint ?? AWS_ENDPOINT_URL_S3 ?? AWS_ENDPOINT_URL;
    const { agent } = (this.#route ??= routeTo(server ?? `https://${this.#bucket}.s3.${region}.amazonaws.com`, caFile));
    // The SDK's notice about its own future releases is nothing that a user of this one can act on.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    const config: S3ClientConfig & { ignoreCache: boolean } = {
      endpoint,
      region,
      forcePathStyle: endpoint !== undefined,
      maxAttempts: 1,
      requestHandler: before?.config.requestHandler ?? (agent && { httpsAgent: agent as never }),
      systemClockOffset: before?.config.systemClockOffset,
      // The providers of credentials get this too, and then read their files again.
      ignoreCache: before !== undefined,
      // Many servers do not know the SDK's trailing checksums. All check the payload hash that is signed.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      logger: { debug: quiet, info: quiet, warn: quiet, error: quiet },
    };
    const client = new S3Client(config);
    client.middlewareStack.add(
      (next) => async (args) => {
        const result = await next(args);
        const { headers } = result.response as { headers: Record<string, string | undefined> };
        this.#serverMs = Date.parse(headers.date ?? '') || undefined;
        this.versioned ||= 'x-amz-version-id' in headers || headers['x-amz-delete-marker'] === 'true';
        return result;
      },
      { step: 'deserialize' },
    );
    return client;
  }
}
