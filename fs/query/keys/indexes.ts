// Declares, fills and drops the indexes of typed attributes.
import { must } from '../../../base/assert.js';
import type { Catalog } from '../../../devices/catalog/catalog.js';
import { UsageError } from '../../../base/errors.js';
import type { Bytes } from '../../../base/text/names.js';
import type { KeyKind } from './kind.js';
import { kindNamed, readValue } from './kinds.js';

export interface Declaration {
  readonly attribute: Bytes;
  readonly kind: KeyKind;
  /** Fixed when it is declared, so that a value gives the same keys wherever and whenever its record is applied. */
  readonly zone: string;
}

export interface Index extends Declaration {
  readonly id: number;
  /** It holds the keys of the inodes up to this one, which lets it be built and dropped a few inodes at a time. */
  readonly through: number;
}

type Version = [ino: number, bornUs: number, value: Buffer];

/**
 * The typed attributes and their keys. Every version that the `xattrs` table holds has its keys, so one index serves
 * all instants. Only ops change it.
 */
export class Indexes {
  readonly #declared = new Map<Bytes, Index>();

  constructor(private readonly catalog: Catalog) {
    this.reload();
  }

  get(attribute: Bytes): Index | undefined {
    return this.#declared.get(attribute);
  }

  all(): Index[] {
    return [...this.#declared.values()];
  }

  declare(attribute: Bytes, kind: string, zone: string): void {
    this.catalog.run(
      'INSERT INTO indexes (id, attribute, kind, zone, through) VALUES (NULL, ?, ?, ?, 0)',
      attribute,
      kind,
      zone,
    );
    this.reload();
  }

  cover(attribute: Bytes, through: number): void {
    const index = must(this.get(attribute), 'an index is declared before it is filled');
    const versions = this.catalog.tuples<Version>(
      'SELECT ino, born, value FROM xattrs WHERE ino > ? AND ino <= ? AND +name = ?',
      ...[Math.min(index.through, through), Math.max(index.through, through), attribute],
    );
    for (const version of versions) this.#change(index, version, through > index.through ? 'add' : 'remove');
    this.catalog.run('UPDATE indexes SET through = ? WHERE id = ?', through, index.id);
    this.reload();
  }

  drop(attribute: Bytes): void {
    this.cover(attribute, 0);
    this.catalog.run('DELETE FROM indexes WHERE attribute = ?', attribute);
    this.reload();
  }

  /** Call it before the `xattrs` table gets the value, which replaces any that the same record gave. */
  put(ino: number, attribute: Bytes, value: Buffer | null, timeUs: number): void {
    const index = this.get(attribute);
    if (!index || ino > index.through) return;
    const text = 'SELECT ino, born, value FROM xattrs WHERE ino = ? AND name = ? AND died > ? AND born = ?';
    const replaced = this.catalog.tuple<Version>(text, ino, attribute, timeUs, timeUs);
    if (replaced) this.#change(index, replaced, 'remove');
    if (value) this.#change(index, [ino, timeUs, value], 'add');
  }

  /** Runs `prune`, which forgets versions that ended in (afterUs, throughUs], and removes their keys. */
  pruning(ino: number, afterUs: number, throughUs: number, prune: () => void): void {
    const text = 'SELECT ino, born, value FROM xattrs WHERE ino = ? AND name = ? AND died > ? AND died <= ?';
    const versionsOf = (index: Index): Version[] =>
      ino <= index.through ? this.catalog.tuples<Version>(text, ino, index.attribute, afterUs, throughUs) : [];
    const before = this.all().map((index) => ({ index, versions: versionsOf(index) }));
    prune();
    for (const { index, versions } of before) {
      const kept = new Set(versionsOf(index).map(([, bornUs]) => bornUs));
      for (const version of versions) if (!kept.has(version[1])) this.#change(index, version, 'remove');
    }
  }

  reload(): void {
    this.#declared.clear();
    for (const row of this.catalog.rows<Omit<Index, 'kind'> & { kind: string }>('SELECT * FROM indexes')) {
      const kind = kindNamed(row.kind);
      if (!kind) throw new UsageError(`The store has an index of type ${row.kind}, unknown here. Upgrade Varve.`);
      this.#declared.set(row.attribute, { ...row, kind });
    }
  }

  #change({ id, kind, zone }: Index, [ino, bornUs, stored]: Version, how: 'add' | 'remove'): void {
    const value = readValue(kind, stored, zone);
    if (!(value instanceof UsageError)) kind.store[how](this.catalog, { index: id, ino, bornUs }, kind.keys(value));
    else if (how === 'add')
      this.catalog.run('REPLACE INTO unparsed (idx, ino, born) VALUES (?, ?, ?)', id, ino, bornUs);
    else this.catalog.run('DELETE FROM unparsed WHERE idx = ? AND ino = ? AND born = ?', id, ino, bornUs);
  }
}
