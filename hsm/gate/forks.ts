// Where each epoch left the one before it, and so which blocks in the archive are the work of a line that was given up.
import { z } from 'zod';
import type { Word } from '../../devices/word.js';
import type { FoundBlock } from '../archive/metadata/scan.js';
import type { Basis } from '../basis.js';
import { whole } from '../log/record.js';
import type { HsmOp } from '../ops.js';

const BEGAN = 'epoch-began-';
const LEFT = 'epoch-left-';

/** What a store knew of the archive when it began an epoch. Other copies of it may have written more. */
const forkShape = z.object({
  /** The epoch of its last metadata, and how far that reached. */
  epoch: whole,
  throughUs: whole,
  nextSegment: whole,
  /** It took on the words after the first of these counts, up to the second, without the work that followed them. */
  unheard: z.tuple([whole, whole]),
});
type Fork = z.infer<typeof forkShape>;

function settingsOf({ options }: Basis, prefix: string): { name: string; value: string }[] {
  return options.catalog.rows('SELECT name, value FROM settings WHERE name GLOB ?', `${prefix}*`);
}

/** Records that the present epoch goes on from the record at `beganUs`, whatever other copies of the store added. */
export function forkOps({ identity, shipped, map }: Basis, beganUs: number, unheard: Fork['unheard']): HsmOp[] {
  const fork: Fork = { epoch: shipped.epoch, throughUs: shipped.throughUs, nextSegment: map.nextId, unheard };
  return [
    ['setting', `${BEGAN}${identity.epoch}`, String(beganUs)],
    ['setting', `${LEFT}${identity.epoch}`, JSON.stringify(fork)],
  ];
}

function isListed({ map }: Basis, { label, position, segment: { id, bodyBytes } }: FoundBlock): boolean {
  const isHere = map.copies(id).some((copy) => copy.label === label && copy.position === position);
  return isHere && map.segment(id)?.length === bodyBytes;
}

/**
 * Whether a block of this store was written beyond a point at which some later epoch turned off. A cartridge can be away
 * through any number of rebuilds and take-overs, and their inherited words make its blocks look like the store's own.
 */
export function isBeyondFork(hsm: Basis, block: FoundBlock): boolean {
  const { epoch, id, batch } = block.segment;
  const count = block.after?.count ?? 0;
  return settingsOf(hsm, LEFT).some(({ name, value }) => {
    const fork = forkShape.parse(JSON.parse(value));
    // A copy that is made again keeps its segment's epoch and id, so only its word tells who wrote it.
    if (count > fork.unheard[0] && count <= fork.unheard[1]) return true;
    if (epoch < fork.epoch || epoch >= Number(name.slice(LEFT.length))) return false;
    if (batch) return epoch > fork.epoch || batch.through > fork.throughUs;
    // A repair goes on with the store's own records, which may account for it.
    return (epoch > fork.epoch || id >= fork.nextSegment) && !isListed(hsm, block);
  });
}

/** Whether a library's last word vouches for metadata that this catalog has passed, and that is no part of its past. */
export function isOfAnotherLine({ options: { catalog }, shipped }: Basis, { epoch, through }: Word): boolean {
  const isPassed = epoch < shipped.epoch || (epoch === shipped.epoch && through < shipped.throughUs);
  // Version 1 kept no list of its batches.
  const before = catalog.value<number | null>('SELECT max(through) FROM shipments WHERE through <= ?', through);
  return isPassed && (before ?? through) !== through;
}

/** A library that is put back from a copy parts two stores within one epoch. Version 1 kept no list of its batches. */
function lastSharedBatchUs(successor: Basis, old: Basis): number {
  const own = old.options.catalog.column('SELECT through FROM shipments ORDER BY through DESC');
  const isShared = (through: number): boolean =>
    successor.options.catalog.value('SELECT 1 FROM shipments WHERE through = ?', through) !== undefined;
  return own.length === 0 ? old.shipped.throughUs : (own.find(isShared) ?? 0);
}

/** The last record that two stores are sure to have in common: the earliest fork that only one of them has taken. */
export function forkUs(successor: Basis, old: Basis): number {
  const forks = [...settingsOf(successor, BEGAN), ...settingsOf(old, BEGAN)];
  const apart = forks.filter(
    (fork) => !forks.some((other) => other !== fork && other.name === fork.name && other.value === fork.value),
  );
  return Math.min(lastSharedBatchUs(successor, old), ...apart.map(({ value }) => Number(value)));
}

/** The last record that the store took over from an earlier writer, or 0. */
export function inheritedThroughUs({ options }: Basis): number {
  return options.catalog.value('SELECT max(CAST(value AS INTEGER)) FROM settings WHERE name GLOB ?', `${BEGAN}*`) ?? 0;
}
