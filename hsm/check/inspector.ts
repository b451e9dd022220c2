// What the checks of this layer need from the layer that knows the files.
import type { SqlValue } from '../../devices/catalog/catalog.js';

export interface Inspector {
  report(subject: string, fault: string): void;
  /** Names the files in whose present or history these slices appear. */
  usersOf(slices: readonly number[]): string;
  /** Visits a table's rows in the order of `key`. A running store changes only between pages. */
  each<Row extends readonly SqlValue[]>(
    source: { table: string; key: readonly string[]; pageRows?: number },
    visit: (row: Row) => void,
  ): Promise<void>;
}
