// Turns the errors of the S3 client into failures that name their cause.
import { codeOf, messageOf } from '../../base/errors.js';
import { LibraryError } from '../library.js';

interface Answer {
  readonly $metadata?: { readonly httpStatusCode?: number; readonly clockSkewCorrected?: boolean };
  readonly $response?: { readonly headers?: Readonly<Record<string, string | undefined>> };
  readonly Region?: unknown;
}

function answerOf(error: unknown): Answer {
  return error ?? {};
}

export function statusOf(error: unknown): number | undefined {
  return answerOf(error).$metadata?.httpStatusCode;
}

export function nameOf(error: unknown): string {
  return error instanceof Error ? error.name : '';
}

const WRONG_CREDENTIALS = new Set(['InvalidAccessKeyId', 'SignatureDoesNotMatch', 'InvalidToken', 'InvalidTokenId']);
const EXPIRED_CREDENTIALS = new Set(['ExpiredToken', 'ExpiredTokenException', 'TokenRefreshRequired']);
const WRONG_REGION = new Set([
  'PermanentRedirect',
  'AuthorizationHeaderMalformed',
  'IllegalLocationConstraintException',
  'InvalidRegion',
]);
const DAMAGED_ON_THE_WAY = new Set(['XAmzContentSHA256Mismatch', 'BadDigest', 'IncompleteBody', 'RequestTimeout']);
const THROTTLED = new Set(['SlowDown', 'SlowDownRead', 'SlowDownWrite', 'Throttling', 'RequestLimitExceeded']);
const DENIED = new Set(['AccessDenied', 'InvalidRequest', 'MethodNotAllowed', 'NotImplemented', 'ObjectLocked']);
const BUSY_STATUSES = new Set([408, 409, 429]);
const UNKNOWN_ISSUER = /SELF_SIGNED_CERT|UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF)|CERT_UNTRUSTED/;
const UNFIT_CERTIFICATE = /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID|ERR_TLS_CERT_ALTNAME_INVALID/;

export function isThrottling(error: unknown): boolean {
  return THROTTLED.has(nameOf(error)) || statusOf(error) === 429;
}

/** How long the server asked to be left alone. */
export function retryAfterMs(error: unknown): number {
  return 1000 * Number(answerOf(error).$response?.headers?.['retry-after']) || 0;
}

/** The SDK signs by the server's clock from then on, so asking again helps. */
function isSkew(error: unknown): boolean {
  const corrected = answerOf(error).$metadata?.clockSkewCorrected === true && statusOf(error) === 403;
  return corrected || nameOf(error) === 'RequestTimeTooSkewed';
}

/** Whether a policy or a lock forbids the request, or the server lacks it. Servers have several names for that. */
export function isDenial(error: unknown): boolean {
  return DENIED.has(nameOf(error)) && !isSkew(error);
}

/** The answer to a HEAD request has no body, and so names no cause. */
export function mayBeStaleCredentials(error: unknown): boolean {
  const name = nameOf(error);
  const nameless = name.startsWith('Unknown') && [400, 403].includes(statusOf(error) ?? 0);
  return nameless || WRONG_CREDENTIALS.has(name) || EXPIRED_CREDENTIALS.has(name);
}

function isWrongRegion(error: unknown): boolean {
  return WRONG_REGION.has(nameOf(error)) || statusOf(error) === 301;
}

/** The bucket's region, if the request went to another and the server has said which is right. */
export function rightRegionOf(error: unknown): string | undefined {
  const { Region, $response } = answerOf(error);
  const region = $response?.headers?.['x-amz-bucket-region'] ?? Region;
  return isWrongRegion(error) && typeof region === 'string' && /^[a-z\d-]{1,40}$/.test(region) ? region : undefined;
}

function causeOfRefusal(error: unknown, location: string, bucket: string): string | undefined {
  const [name, status, code = ''] = [nameOf(error), statusOf(error), codeOf(error)];
  if (name === 'CredentialsProviderError' || name === 'TokenProviderError') {
    return /expired/i.test(messageOf(error))
      ? `The credentials for ${location} have expired. Log in to AWS again.`
      : `No credentials for ${location}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.`;
  }
  if (UNKNOWN_ISSUER.test(code)) {
    return `The certificate of ${location} is from an unknown authority (${code}). Name its CA in AWS_CA_BUNDLE, or in the pool's ca_file.`;
  }
  if (UNFIT_CERTIFICATE.test(code)) {
    return `The certificate of ${location} is not valid for this name or date (${code}). Check the endpoint, and this machine's clock.`;
  }
  if (isSkew(error)) return undefined;
  if (EXPIRED_CREDENTIALS.has(name)) {
    return `The credentials for ${location} have expired (${name}). Renew them in the AWS credentials file. If they are in variables, mount again.`;
  }
  if (WRONG_CREDENTIALS.has(name)) {
    return `${location} rejected the credentials (${name}). Check the access key and its secret.`;
  }
  if (name === 'NoSuchBucket') return `The bucket ${bucket} does not exist. Create it, or correct ${location}.`;
  if (isWrongRegion(error)) {
    return `The bucket ${bucket} is in another region. Give it with --s3-region, as the pool's region, or in AWS_REGION.`;
  }
  if (name === 'InvalidStorageClass') return `${location} does not offer the pool's storage_class (${name}).`;
  if (name === 'AccessDenied') return `The credentials do not allow this on ${location} (${name}).`;
  if (status === 407) return `The proxy for ${location} wants a user and a password (407). Put them in HTTPS_PROXY.`;
  if (status === undefined || status < 300 || (status >= 500 && status !== 501)) return undefined;
  if (BUSY_STATUSES.has(status) || DAMAGED_ON_THE_WAY.has(name) || isThrottling(error)) return undefined;
  return `${location} refused a request (${status} ${name}).`;
}

/** The failure to report if asking again cannot help. The server's own words are left out: they can quote a key. */
export function refusalOf(error: unknown, location: string, bucket: string): LibraryError | undefined {
  const cause = causeOfRefusal(error, location, bucket);
  return cause === undefined ? undefined : new LibraryError('refused', cause);
}

/** `route` is what lies between, such as ' through the proxy gate:3128'. */
export function unreachableError(error: unknown, location: string, attempts: number, route = ''): LibraryError {
  const status = statusOf(error) ?? 0;
  const cause = status >= 300 ? `status ${status}` : (codeOf(error) ?? messageOf(error));
  const message = isSkew(error)
    ? `${location} refuses requests because this machine's clock differs from its own. Set the clock.`
    : isThrottling(error)
      ? `${location} is throttling requests, and still asked to slow down after ${attempts} attempts (${cause}). Try again later.`
      : `${location} did not answer${route} in ${attempts} attempts (${cause}).`;
  return new LibraryError('unreachable', message);
}
