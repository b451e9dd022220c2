// A slice that some version still uses in part may hold purged bytes. It is written again with zeros in their place.
import { codeOf } from '../../base/errors.js';
import { isOnline, type Slice } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { Pace } from '../pruning/pace.js';
import { REMNANT } from './apply.js';
import type { ForgettingOp } from './ops.js';
import { mapRows } from './past.js';

type Range = [start: number, end: number];

const PAGE_ROWS = 256;

export function countRemnants({ tables }: FileSystem): number {
  return tables.catalog.number(`SELECT count(*) FROM settings WHERE name GLOB '${REMNANT}*'`);
}

function* remnants({ tables }: FileSystem): Generator<number> {
  const sql = `SELECT name FROM settings WHERE name GLOB '${REMNANT}*' AND name > ? ORDER BY name LIMIT ${PAGE_ROWS}`;
  for (let after: string | undefined = ''; after !== undefined;) {
    const names: string[] = tables.catalog.column<string>(sql, after);
    yield* names.map((name) => Number(name.slice(REMNANT.length)));
    after = names.at(-1);
  }
}

/** The parts of a slice that no version of any file shows. */
function unusedIn({ tables }: FileSystem, { id, length }: Slice): Range[] {
  const used = tables.catalog
    .tuples<[number, number]>('SELECT ino, win FROM refs WHERE slice = ?', id)
    .flatMap(([ino, window]) => mapRows(tables, ino, window).flatMap(({ extents }) => extents))
    .flatMap((extent): Range[] => (extent.slice === id ? [[extent.skip, extent.skip + extent.length]] : []))
    .sort(([a], [b]) => a - b);
  const unused: Range[] = [];
  let at = 0;
  for (const [start, end] of [...used, [length, length] satisfies Range]) {
    if (start > at) unused.push([at, start]);
    at = Math.max(at, end);
  }
  return unused;
}

/** A draft has maps of its own in memory, which would go on naming the old slice. */
function isDrafted({ tables, transactions }: FileSystem, id: number): boolean {
  const refs = tables.catalog.tuples<[number, number]>('SELECT ino, win FROM refs WHERE slice = ?', id);
  const drafts = transactions.list().map(({ draft }) => draft);
  return refs.some(([ino, window]) => ino === 0 || drafts.some((draft) => draft.windows.get(ino)?.has(window)));
}

function isAtHand({ hsm }: FileSystem, { disk, segment }: Slice): boolean {
  const cartridges =
    segment === undefined ? [] : hsm.data.goodCopies(segment).map(({ label }) => hsm.libraries.find(label));
  return disk?.damaged === 0 || cartridges.some((cartridge) => cartridge && isOnline(cartridge));
}

/** True if the slice turns out to need nothing. */
async function rewrite(fs: FileSystem, id: number, signal: AbortSignal | undefined): Promise<boolean> {
  const { hsm } = fs;
  const slice = hsm.data.get(id);
  if (!slice || unusedIn(fs, slice).length === 0) return true;
  if (isDrafted(fs, id) || !isAtHand(fs, slice)) return false;
  const bytes = Buffer.alloc(slice.length);
  try {
    await hsm.data.read(id, 0, bytes, signal && (() => signal));
  } catch (error) {
    signal?.throwIfAborted();
    if (codeOf(error) !== 'EIO') throw error;
    return false;
  }
  await hsm.cache.waitFor(slice.length, signal);
  // Nothing is awaited from here on, so no use of the slice can be missed.
  const timeUs = hsm.journal.settle();
  if (!hsm.data.get(id)) return true;
  if (isDrafted(fs, id)) return false;
  const unused = unusedIn(fs, slice);
  if (unused.every((range) => bytes.subarray(...range).every((byte) => byte === 0))) return true;
  for (const range of unused) bytes.fill(0, ...range);
  const marks = hsm.gate.purges.opsFor(slice.bornUs, [id]);
  // The new slice serves old instants, so the archive needs it even if it never had the old one.
  const opsFor = (to: number): ForgettingOp[] => [
    ['reslice', id, to],
    ['remnant', [id], 0],
    ['forgot', 1],
  ];
  hsm.data.write([bytes], (to) => [...opsFor(to), ...hsm.gate.heirOps([to]), ...marks], 0, timeUs);
  return false;
}

/** Those that are out of reach, or in use by a transaction, stay noted. */
export async function rewriteRemnants(fs: FileSystem, signal?: AbortSignal): Promise<void> {
  const pace = new Pace(fs.options.clock, signal);
  for (const id of remnants(fs)) {
    const { purgedUs } = fs.tables.counters;
    // Another purge may have noted the slice again meanwhile.
    if ((await rewrite(fs, id, signal)) && fs.tables.counters.purgedUs === purgedUs) {
      fs.hsm.journal.commit([['remnant', [id], 0] satisfies ForgettingOp]);
    }
    await pace.spend(50);
  }
}
