// Makes sure that a store has the key that its archive was written with.
import { UsageError } from '../../../base/errors.js';
import type { Catalog } from '../../../devices/catalog/catalog.js';
import { readIdentity, writeIdentity } from '../../identity.js';
import type { ArchiveKey } from './cipher.js';

/** `wanted` is the id of the archive's key, or '' if it has none. */
export function requireKey(wanted: string, key: ArchiveKey | undefined): void {
  if (wanted === (key?.id ?? '')) return;
  if (!key) throw new UsageError('The archive is encrypted. Name its key with --key-file or archive.key_file.');
  if (wanted === '') throw new UsageError('A key file is set, but the archive is not encrypted. Leave the key out.');
  throw new UsageError(
    `Wrong key: the archive was encrypted with key ${wanted}, and the key file holds key ${key.id}.`,
  );
}

/** A store may change its key only while it has archived nothing. */
export function settleKey(catalog: Catalog, key: ArchiveKey | undefined): void {
  const identity = readIdentity(catalog);
  const id = key?.id ?? '';
  const unused = (): boolean => catalog.value('SELECT 1 FROM cartridges UNION SELECT 1 FROM segments') === undefined;
  if (identity.key !== id && unused()) writeIdentity(catalog, { ...identity, key: id });
  else requireKey(identity.key, key);
}
