// Counters that are kept in memory and saved with the catalog.
import type { Catalog } from '../devices/catalog/catalog.js';

/** Named numbers that change too often for a row update each. They reach their table at each commit of the catalog. */
export class Variables<Values extends Record<string, number>> {
  readonly values: Values;
  #saved: Partial<Values> = {};

  constructor(
    private readonly catalog: Catalog,
    private readonly table: 'counters' | 'local_counters',
    private readonly initial: Values,
  ) {
    this.values = { ...initial };
    this.load();
  }

  load(): void {
    const rows = this.catalog.tuples<[string, number]>(`SELECT name, value FROM ${this.table}`);
    this.#saved = Object.fromEntries(rows.filter(([name]) => name in this.initial)) as Partial<Values>;
    Object.assign(this.values, this.initial, this.#saved);
  }

  save(): void {
    for (const [name, value] of Object.entries(this.values)) {
      if (this.#saved[name] !== value)
        this.catalog.run(`REPLACE INTO ${this.table} (name, value) VALUES (?, ?)`, name, value);
    }
    this.#saved = { ...this.values };
  }
}
