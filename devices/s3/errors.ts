// Turns the errors of the S3 client into failures that name their cause.
import { codeOf, messageOf } from '../../base/errors.js';
import { LibraryError } from '../library.js';

export function statusOf(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata?.httpStatusCode;
}

export function nameOf(error: unknown): string {
  return error instanceof Error ? error.name : '';
}

const WRONG_CREDENTIALS = new Set(['InvalidAccessKeyId', 'SignatureDoesNotMatch', 'InvalidToken', 'ExpiredToken']);
const WRONG_REGION = new Set(['PermanentRedirect', 'AuthorizationHeaderMalformed']);
const DAMAGED_ON_THE_WAY = new Set(['XAmzContentSHA256Mismatch', 'BadDigest', 'IncompleteBody', 'RequestTimeout']);
const BUSY_STATUSES = new Set([408, 409, 429]);

/** The failure to report if asking again cannot help. The server's own words are left out: they can quote a key. */
export function refusalOf(error: unknown, location: string, bucket: string): LibraryError | undefined {
  const refused = (message: string): LibraryError => new LibraryError('refused', message);
  const name = nameOf(error);
  const status = statusOf(error);
  if (name === 'CredentialsProviderError') {
    return refused(`No credentials for ${location}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.`);
  }
  if (WRONG_CREDENTIALS.has(name)) {
    return refused(`${location} rejected the credentials (${name}). Check the access key and its secret.`);
  }
  if (name === 'NoSuchBucket')
    return refused(`The bucket ${bucket} does not exist. Create it, or correct ${location}.`);
  if (WRONG_REGION.has(name)) return refused(`The bucket ${bucket} is in another region. Set AWS_REGION.`);
  if (name === 'AccessDenied') return refused(`The credentials do not allow this on ${location} (${name}).`);
  if (status === undefined || status < 300 || (status >= 500 && status !== 501)) return undefined;
  if (BUSY_STATUSES.has(status) || DAMAGED_ON_THE_WAY.has(name)) return undefined;
  return refused(`${location} refused a request (${status} ${name}).`);
}

export function unreachableError(error: unknown, location: string, attempts: number): LibraryError {
  const status = statusOf(error) ?? 0;
  const cause = status >= 300 ? `status ${status}` : (codeOf(error) ?? messageOf(error));
  return new LibraryError('unreachable', `${location} did not answer in ${attempts} attempts (${cause}).`);
}
