// How a cartridge shows to the code above, from what the register and the barcode say.
import type { Cartridge } from '../../library.js';
import type { Books } from './books.js';
import type { Place } from './loader.js';
import type { Entry } from './register.js';

export interface Defaults {
  readonly pool: string;
  /** The admin's, which goes before the cartridge's own. */
  readonly capacityBytes: number | undefined;
  /** That of the library's last writer. */
  readonly store: string | undefined;
}

const TB = 1e12;
/** LTO's barcodes end with the kind of cartridge: one code, and one for write-once. The sizes are without compression. */
const GENERATIONS: readonly (readonly [plain: string, writeOnce: string | undefined, bytes: number])[] = [
  ['L3', 'LT', 0.4 * TB],
  ['L4', 'LU', 0.8 * TB],
  ['L5', 'LV', 1.5 * TB],
  ['L6', 'LW', 2.5 * TB],
  ['L7', 'LX', 6 * TB],
  ['M8', undefined, 9 * TB],
  ['L8', 'LY', 12 * TB],
  ['L9', 'LZ', 18 * TB],
];
/** Until a drive has told better. The early warning ends a cartridge that is smaller. */
const GUESSED_BYTES = 18 * TB;

function kindOf(label: string): string {
  return label.length === 8 ? label.slice(-2) : '';
}

export function isWriteOnce({ register }: Books, label: string): boolean {
  return register.get(label).writeOnce ?? GENERATIONS.some(([, writeOnce]) => writeOnce === kindOf(label));
}

export function capacityOf({ register }: Books, label: string, defaults: Defaults): number {
  const byBarcode = GENERATIONS.find((generation) => generation.includes(kindOf(label)))?.[2];
  return defaults.capacityBytes ?? register.get(label).capacityBytes ?? byBarcode ?? GUESSED_BYTES;
}

function isAnothers(entry: Entry, store: string | undefined): boolean {
  return entry.store !== '' && entry.store !== (store ?? entry.store);
}

/** What the cartridge holds in place of blocks. The blocks of another store show as they are, for a rebuild or an adoption. */
export function foreignOf({ register }: Books, label: string, store: string | undefined): string | undefined {
  const entry = register.get(label);
  return (
    entry.foreign ?? (entry.end === 0 && isAnothers(entry, store) ? 'the label of another Varve store' : undefined)
  );
}

export function cartridgeOf(books: Books, label: string, place: Place, defaults: Defaults): Cartridge {
  const entry = books.register.get(label);
  const unread = books.isUnread(label);
  const foreign = unread ? undefined : foreignOf(books, label, defaults.store);
  const usedBytes = Math.max(foreign ? 1 : 0, entry.usedBytes + (books.pendingBytes.get(label) ?? 0));
  const takesMore = !entry.closed && !books.writeProtected.has(label);
  // One that is emptied is chosen by its capacity, so one that is closed keeps it and refuses the next block instead.
  const capacityBytes = takesMore || usedBytes > 0 ? capacityOf(books, label, defaults) : 0;
  return {
    label,
    // The name of another store's pool means nothing here.
    pool: (isAnothers(entry, defaults.store) ? undefined : entry.pool) ?? defaults.pool,
    capacityBytes: Math.max(capacityBytes, usedBytes),
    usedBytes,
    // Without a stamp, the store examines it.
    stamp: unread || books.changed.has(label) ? undefined : entry.stamp,
    end: entry.end,
    place,
    ...(unread && { unread }),
    ...(foreign !== undefined && { foreign }),
  };
}
