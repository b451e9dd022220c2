// Rows that wait in memory, and reach their table in bulk before any statement can miss them.
import { assert } from '../../base/assert.js';

export type SqlValue = number | string | Buffer | null;

/** Changes to one table that SQLite has not seen yet. */
export interface Held {
  readonly table: string;
  /** How many changes wait. */
  readonly size: number;
  /** Makes them, and forgets whatever it remembers of the table. */
  write(): void;
}

/** As many rows as make a statement worth its fixed cost. */
const WORTHWHILE_ROWS = 8;
const MOST_HELD_ROWS = 256;

interface Holder {
  /** The last to change the table. */
  held: Held;
  readonly mention: RegExp;
  readonly bit: number;
  /** Some of its rows were not written, so no statement on its table can be trusted again. */
  failure?: { readonly error: unknown };
}

/** Everything that is held back from one connection. A set of tables is a number with a bit for each. */
export class Backlog {
  readonly #holders: Holder[] = [];
  #waiting = 0;

  constructor(private readonly onFailure: (error: unknown) => void) {}

  get rows(): number {
    return this.#holders.reduce((sum, { held }) => sum + held.size, 0);
  }

  /** Returns a function to call after each change to `held`. */
  enrol(held: Held): () => void {
    const holder = this.#holders.find((some) => some.held.table === held.table) ?? this.#add(held);
    return () => {
      // Each search of an ordinary user has tables of its own, and there are only so many bits.
      if (holder.held !== held) {
        this.write(holder.bit);
        holder.held = held;
      }
      this.#waiting |= holder.bit;
      if (held.size >= MOST_HELD_ROWS) this.#write(holder);
    };
  }

  tablesIn(sql: string): number {
    return this.#holders.reduce((set, { mention, bit }) => (mention.test(sql) ? set | bit : set), 0);
  }

  write(tables = ~0): void {
    if ((this.#waiting & tables) === 0) return;
    for (const holder of this.#holders) if (this.#waiting & tables & holder.bit) this.#write(holder);
  }

  /** Throws if one of these tables lacks rows that it was to get. */
  assertWhole(tables: number): void {
    for (const { bit, failure } of this.#holders) if (failure && bit & tables) throw failure.error;
  }

  /** For an idle moment: writes one table's rows, if there are enough. */
  writeSome(): void {
    const holder = this.#holders.find(({ held, failure }) => held.size >= WORTHWHILE_ROWS && !failure);
    if (holder) this.#write(holder);
  }

  #add(held: Held): Holder {
    assert(this.#holders.length < 32, 'a set of tables fits in a number');
    const holder = { held, mention: new RegExp(`\\b${held.table}\\b`), bit: 1 << this.#holders.length };
    this.#holders.push(holder);
    return holder;
  }

  #write(holder: Holder): void {
    if (holder.failure) throw holder.failure.error;
    this.#waiting &= ~holder.bit;
    try {
      holder.held.write();
    } catch (error) {
      this.#waiting |= holder.bit;
      holder.failure = { error };
      this.onFailure(error);
      throw error;
    }
  }
}
