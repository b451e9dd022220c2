// Which store a catalog belongs to, and which writer and epoch it is.
import { randomBytes } from 'node:crypto';
import { catalogDamage, type Catalog } from '../devices/catalog/catalog.js';

export interface Identity {
  /** 32 hex digits, shared by every segment of the store, and by its followers and rebuilds. */
  readonly store: string;
  /** Tells this store directory from others with the same `store`. */
  readonly writer: string;
  /** Goes up with each rebuild. The highest epoch is the one that may write the archive. */
  readonly epoch: number;
  /** The id of the encryption key, or '' for none. */
  readonly key: string;
}

export function newIdentity(known: Partial<Identity> = {}): Identity {
  return {
    store: randomBytes(16).toString('hex'),
    writer: randomBytes(8).toString('hex'),
    epoch: 1,
    key: '',
    ...known,
  };
}

export function readIdentity(catalog: Catalog): Identity {
  const identity = catalog.row<Identity>('SELECT * FROM identity');
  if (!identity) throw catalogDamage(catalog.path, 'it names no store');
  return identity;
}

export function writeIdentity(catalog: Catalog, { store, writer, epoch, key }: Identity): void {
  catalog.run('DELETE FROM identity');
  catalog.run('INSERT INTO identity (store, writer, epoch, key) VALUES (?, ?, ?, ?)', store, writer, epoch, key);
}
