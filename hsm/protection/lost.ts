// Finds the slices of which there is no good copy, on disk or in the archive.
import type { Archiving } from '../archiving.js';
import { inheritedThroughUs } from '../gate/forks.js';
import type { Kind } from './census.js';

export interface LostSlice {
  readonly id: number;
  readonly length: number;
  readonly segment: number | null;
}

interface Row extends LostSlice {
  readonly bornUs: number;
  readonly onDisk: 0 | 1;
}

const SLICES_PER_PAGE = 256;
const PAGE = `
  SELECT id, s.length, segment, born AS bornUs, damaged IS 0 AS onDisk
  FROM slices s INDEXED BY slices_by_segment LEFT JOIN cached ON slice = id
  WHERE segment IS ? AND id > ? ORDER BY id LIMIT ?`;

/** A follower hears of slices before they reach the archive. */
function isLost({ options, shipped }: Archiving, { onDisk, bornUs }: Row): boolean {
  return !onDisk && (!options.replica || bornUs <= shipped.archivedThroughUs);
}

/**
 * Whether a slice that never reached the archive is lost. Those that a rebuild found so are older than all that this
 * store wrote, but a catch-up may have brought some of their neighbours back.
 */
export function hasLostUnarchived(hsm: Archiving): boolean {
  const { catalog } = hsm.options;
  const damaged = catalog.value('SELECT 1 FROM cached INDEXED BY damaged_slices WHERE damaged AND unarchived');
  if (damaged !== undefined) return true;
  let oldest = catalog.row<Row>(PAGE, null, 0, 1);
  const inheritedUs = oldest?.onDisk ? inheritedThroughUs(hsm) : 0;
  while (oldest?.onDisk && oldest.bornUs <= inheritedUs) oldest = catalog.row<Row>(PAGE, null, oldest.id, 1);
  return oldest !== undefined && isLost(hsm, oldest);
}

async function* lostIn(hsm: Archiving, segment: number | null, signal?: AbortSignal): AsyncGenerator<LostSlice[]> {
  const { catalog, clock } = hsm.options;
  for (let after: number | undefined = 0; after !== undefined;) {
    const rows: Row[] = catalog.rows<Row>(PAGE, segment, after, SLICES_PER_PAGE);
    after = rows[SLICES_PER_PAGE - 1]?.id;
    yield rows.filter((row) => isLost(hsm, row));
    await clock.breathe();
    signal?.throwIfAborted();
  }
}

/** A few at a time. With nothing lost it costs next to nothing. */
export async function* lostSlices(hsm: Archiving, signal?: AbortSignal): AsyncGenerator<LostSlice[]> {
  if (hasLostUnarchived(hsm)) yield* lostIn(hsm, null, signal);
  const standing = hsm.protection.standing();
  const isBare = (kind: Kind): boolean => !kind.metadata && standing.good(kind).length === 0;
  for await (const ids of hsm.protection.census.segments(isBare, signal)) {
    for (const id of ids) yield* lostIn(hsm, id, signal);
  }
}
