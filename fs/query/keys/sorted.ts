// A B-tree of keys, for the kinds that have an order.
import { ORDERINGS, sql, type Ordering, type Sql } from '../sql.js';
import type { KeyStore, Predicate } from './kind.js';

export const sortedKeys: KeyStore<number | string | Buffer> = {
  schema: `CREATE TABLE sorted_keys (
    idx INTEGER, key, ino INTEGER, born INTEGER, PRIMARY KEY (idx, key, ino, born)
  ) WITHOUT ROWID;`,
  tables: ['sorted_keys'],
  add(catalog, { index, ino, bornUs }, keys) {
    for (const key of keys)
      catalog.run('REPLACE INTO sorted_keys (idx, key, ino, born) VALUES (?, ?, ?, ?)', index, key, ino, bornUs);
  },
  remove(catalog, { index, ino, bornUs }, keys) {
    const text = 'DELETE FROM sorted_keys WHERE idx = ? AND key = ? AND ino = ? AND born = ?';
    for (const key of keys) catalog.run(text, index, key, ino, bornUs);
  },
};

export function searchSorted(index: number, ordering: Ordering, key: number | string): Sql[] {
  if (ordering === '!=') return [...searchSorted(index, '<', key), ...searchSorted(index, '>', key)];
  return [sql(`SELECT ino FROM sorted_keys WHERE idx = ? AND key ${ordering} ?`, index, key)];
}

export function comparedWith(ordering: Ordering, bound: number): Predicate<number> {
  return {
    test: (value) => ORDERINGS[ordering](value, bound),
    search: (index) => searchSorted(index, ordering, bound),
  };
}
