// What a store remembers of the archive, so that it can tell when the archive is no longer as it left it.
import { z } from 'zod';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Cartridge } from '../../devices/library.js';
import type { Word } from '../../devices/word.js';
import type { Journal } from '../log/journal.js';
import { args, type OpOf } from '../log/op.js';
import { flag, whole } from '../log/record.js';
import { Stains } from '../purge/stains.js';
import { Variables } from '../variables.js';

const shapes = {
  word: args({ count: whole }, { token: z.string() }),
  inherit: args({ count: whole }),
  ledger: args({ label: z.string() }, { stamp: z.string() }, { end: whole }, { sealed: whole }),
  unledger: args({ label: z.string() }),
  unchecked: args({ label: z.string() }, { from: whole }),
  doubt: args({ label: z.string() }, { doubted: flag }),
  emptied: args({ label: z.string() }, { firstSegment: whole }),
  heirs: args({ slices: z.array(whole) }),
};
export type LedgerOp = OpOf<typeof shapes>;

export type WordName = Pick<Word, 'count' | 'token'>;

/** A cartridge as this store last left it. */
export interface LedgerEntry {
  readonly label: string;
  readonly stamp: string;
  readonly end: number;
  /** A word was said after every block before this position, so no copy of this store can take them for leftovers. */
  readonly sealed: number;
}

/** Between this many and twice as many words are remembered one by one. All before them count as this store's. */
const REMEMBERED_WORDS = 50_000;
const EMPTIED = 'emptied ';
const GROWN = 'grown ';
const UNCHECKED = 'unchecked ';

export function ledgerOp({ label, stamp, end, sealed }: LedgerEntry): LedgerOp {
  return ['ledger', label, stamp, end, sealed];
}

/** Only ops change it. */
export class Ledger {
  /** How often an entry has changed since the store was opened. */
  changes = 0;
  /** How often heirs have been noted since the store was opened. */
  heirsNoted = 0;
  readonly stains: Stains;
  readonly #entries = new Map<string, LedgerEntry>();
  readonly #words: Variables<{ wordCount: number; inheritedWords: number }>;

  constructor(
    private readonly catalog: Catalog,
    journal: Journal,
  ) {
    for (const entry of catalog.rows<LedgerEntry>('SELECT * FROM ledger')) this.#entries.set(entry.label, entry);
    this.#words = new Variables(catalog, 'local_counters', { wordCount: 0, inheritedWords: 0 });
    this.stains = new Stains(catalog, journal);
    journal.on('save', () => this.#words.save());
    journal.ops.define(shapes, {
      word: ({ count, token }) => {
        catalog.run('REPLACE INTO words (token, count) VALUES (?, ?)', token, count);
        this.#words.values.wordCount = Math.max(this.wordCount, count);
        if (count % REMEMBERED_WORDS === 0) this.#inherit(count - REMEMBERED_WORDS);
      },
      inherit: ({ count }) => this.#inherit(count),
      ledger: ({ label, stamp, end, sealed }) => {
        const before = this.entry(label);
        if (before?.stamp !== stamp || before.end !== end) {
          catalog.run('REPLACE INTO local_counters (name, value) VALUES (?, ?)', GROWN + label, journal.lastRecordUs);
        }
        catalog.run('REPLACE INTO ledger (label, stamp, end, sealed) VALUES (?, ?, ?, ?)', label, stamp, end, sealed);
        this.#entries.set(label, { label, stamp, end, sealed });
        this.changes++;
      },
      unledger: ({ label }) => {
        catalog.run('DELETE FROM ledger WHERE label = ?', label);
        catalog.run(
          'DELETE FROM local_counters WHERE name IN (?, ?, ?)',
          EMPTIED + label,
          GROWN + label,
          UNCHECKED + label,
        );
        this.stains.clear(label);
        this.#entries.delete(label);
      },
      unchecked: ({ label, from }) => {
        catalog.run('REPLACE INTO local_counters (name, value) VALUES (?, ?)', UNCHECKED + label, from);
        this.changes++;
      },
      emptied: ({ label, firstSegment }) =>
        catalog.run('REPLACE INTO local_counters (name, value) VALUES (?, ?)', EMPTIED + label, firstSegment),
      doubt: ({ label, doubted }) =>
        catalog.run(doubted ? 'REPLACE INTO doubts (label) VALUES (?)' : 'DELETE FROM doubts WHERE label = ?', label),
      heirs: ({ slices }) => {
        if (slices.length === 0) catalog.run('DELETE FROM heirs');
        else this.heirsNoted++;
        for (const slice of slices) catalog.run('REPLACE INTO heirs (slice) VALUES (?)', slice);
      },
    });
  }

  /** The highest count among the words that this store knows. */
  get wordCount(): number {
    return this.#words.values.wordCount;
  }

  /** Whether the word lies on this store's own line of descent. */
  knows({ count, token }: WordName): boolean {
    return count < this.#words.values.inheritedWords || this.remembers(token);
  }

  /** Whether the word is known by more than its count. */
  remembers(token: string): boolean {
    return this.catalog.value('SELECT 1 FROM words WHERE token = ?', token) !== undefined;
  }

  entry(label: string): LedgerEntry | undefined {
    return this.#entries.get(label);
  }

  unsealed(): LedgerEntry[] {
    return [...this.#entries.values()].filter(({ end, sealed }) => sealed < end);
  }

  /** Whether all that this store put on the cartridge is still there, as far as the inventory can tell. */
  isWhole({ label, stamp, end }: Cartridge): boolean {
    const entry = this.#entries.get(label);
    return entry !== undefined && entry.stamp === stamp && entry.end <= end;
  }

  /** Whether the inventory shows that the block at a position is gone. */
  hasLost({ label, stamp, end }: Cartridge, position: number): boolean {
    const entry = this.#entries.get(label);
    return entry !== undefined && stamp !== undefined && (entry.stamp !== stamp || position >= end);
  }

  doubted(): string[] {
    return this.catalog.column<string>('SELECT label FROM doubts');
  }

  /** What was live on an emptied cartridge is now in segments with this id or a higher one. */
  movedTo(label: string): number {
    return this.catalog.value('SELECT value FROM local_counters WHERE name = ?', EMPTIED + label) ?? 0;
  }

  /** No block on the cartridge, as the ledger has it, holds anything of a later record than this. */
  grownUs(label: string): number {
    return this.catalog.value('SELECT value FROM local_counters WHERE name = ?', GROWN + label) ?? Infinity;
  }

  /** The blocks from this position on have not been read back. */
  uncheckedFrom(label: string): number {
    return this.catalog.value('SELECT value FROM local_counters WHERE name = ?', UNCHECKED + label) ?? Infinity;
  }

  hasHeirs(): boolean {
    return this.catalog.value('SELECT 1 FROM heirs') !== undefined;
  }

  isHeir(slice: number): boolean {
    return this.catalog.value('SELECT 1 FROM heirs WHERE slice = ?', slice) !== undefined;
  }

  /** The heirs that still wait for the archive. */
  heirs(afterId: number, limit: number): number[] {
    return this.catalog.column(
      `SELECT id FROM heirs h CROSS JOIN slices ON id = h.slice
       WHERE h.slice > ? AND segment IS NULL ORDER BY h.slice LIMIT ?`,
      afterId,
      limit,
    );
  }

  #inherit(count: number): void {
    const { values } = this.#words;
    values.inheritedWords = Math.max(values.inheritedWords, count);
    values.wordCount = Math.max(values.wordCount, count);
    this.catalog.run('DELETE FROM words WHERE count < ?', count);
  }
}
