// What purges have left to do: the cartridges that may hold purged bytes, and whether this machine's disk still does.
import { z } from 'zod';
import { parseJson } from '../../base/text/json.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Journal } from '../log/journal.js';
import { args, type OpOf } from '../log/op.js';
import { flag, whole } from '../log/record.js';
import { Variables } from '../variables.js';

const shapes = {
  purged: args({ sinceUs: whole }),
  stain: args({ label: z.string() }, { pool: z.string() }, { stamp: z.string() }, { away: flag }),
  stained: args({ nextSegment: whole }),
  unstain: args({ label: z.string() }),
};

export type StainOp = OpOf<typeof shapes>;

const stainShape = z.object({ pool: z.string(), stamp: z.string(), away: flag });

/** `stamp` is empty if it is not known. `away` says that the cartridge has been out of reach since the purge. */
export type Stain = z.infer<typeof stainShape> & { readonly label: string };

/** They are kept among the settings, and so reach a rebuilt store. */
const PREFIX = 'stain ';

/** Only ops change it. */
export class Stains {
  readonly #state: Variables<Record<'purgeSteps' | 'stainedSteps' | 'purgedSinceUs' | 'firstCleanSegment', number>>;

  constructor(
    private readonly catalog: Catalog,
    journal: Journal,
  ) {
    const initial = { purgeSteps: 0, stainedSteps: 0, purgedSinceUs: 0, firstCleanSegment: 0 };
    const { values } = (this.#state = new Variables(catalog, 'counters', initial));
    journal.on('save', () => this.#state.save());
    journal.on('reload', () => this.#state.load());
    journal.ops.define(shapes, {
      purged: ({ sinceUs }, { timeUs }) => {
        values.purgedSinceUs = Math.min(sinceUs, this.unmarkedSinceUs ?? Infinity);
        values.purgeSteps++;
        // The records that wait there hold names and attributes.
        journal.outbox.drop(timeUs);
      },
      stain: ({ label, ...stain }) =>
        catalog.run('REPLACE INTO settings (name, value) VALUES (?, ?)', PREFIX + label, JSON.stringify(stain)),
      stained: ({ nextSegment }) =>
        Object.assign(values, { stainedSteps: values.purgeSteps, firstCleanSegment: nextSegment }),
      unstain: ({ label }) => this.clear(label),
    });
  }

  /** How many records of purges there have ever been. */
  get steps(): number {
    return this.#state.values.purgeSteps;
  }

  /** Set while a purge has not marked its cartridges: what it removed was written no earlier than this. */
  get unmarkedSinceUs(): number | undefined {
    const { purgeSteps, stainedSteps, purgedSinceUs } = this.#state.values;
    return purgeSteps > stainedSteps ? purgedSinceUs : undefined;
  }

  all(): Stain[] {
    const names = this.catalog.column<string>(`SELECT name FROM settings WHERE name GLOB '${PREFIX}*' ORDER BY name`);
    return names.flatMap((name) => this.get(name.slice(PREFIX.length)) ?? []);
  }

  get(label: string): Stain | undefined {
    const text = this.catalog.value<string>('SELECT value FROM settings WHERE name = ?', PREFIX + label);
    if (text === undefined) return undefined;
    return { label, ...(stainShape.safeParse(parseJson(text)).data ?? { pool: '', stamp: '', away: 0 }) };
  }

  has(label: string): boolean {
    return this.get(label) !== undefined;
  }

  /** Whether copying a segment as it is could carry purged bytes to another cartridge. */
  suspects(segment: number, copies: readonly { readonly label: string }[]): boolean {
    if (this.unmarkedSinceUs !== undefined) return true;
    return segment < this.#state.values.firstCleanSegment && copies.some(({ label }) => this.has(label));
  }

  /** For the op that records an erase. */
  clear(label: string): void {
    this.catalog.run('DELETE FROM settings WHERE name = ?', PREFIX + label);
  }
}
