// Decides what recovery may cut from the log. A segment is deleted only when the catalog is known to have covered it.
import type { Logger } from 'pino';
import { codeOf } from '../../base/errors.js';
import { catalogDamage } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { SEGMENT_HEADER_BYTES, segmentId, segmentName } from '../log/frame.js';
import type { Recovery } from '../log/recovered.js';

const MARK = /^covered-(\d+)-(\d+)$/;

/** The first frame that a catalog did not cover, and the time of the last record that it did. */
export interface Covered {
  readonly sequence: number;
  readonly lastRecordUs: number;
}

function marks(directory: Directory): (Covered & { name: string })[] {
  return directory
    .list()
    .flatMap((name) => {
      const found = MARK.exec(name);
      return found ? { name, sequence: Number(found[1]), lastRecordUs: Number(found[2]) } : [];
    })
    .sort((a, b) => b.sequence - a.sequence);
}

/** Runs a step that only adds to safety, and so must not keep a store on a full disk from making room. */
function ifThereIsRoom(step: () => void): void {
  try {
    step();
  } catch (error) {
    if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT') throw error;
  }
}

/**
 * An empty file in the cache, whose name says how far the catalog had come when segments were last deleted. A catalog
 * that cannot be rolled forward to there is an old one, even if no segment is left to show it.
 */
export class CoveredMark {
  #name: string | undefined;

  constructor(private readonly directory: Directory) {}

  static read(directory: Directory): Covered {
    return marks(directory)[0] ?? { sequence: 0, lastRecordUs: 0 };
  }

  /** Call it once the catalog on disk covers all frames before `sequence`, and before deleting any of them. */
  advance({ sequence, lastRecordUs }: Covered): void {
    const { directory } = this;
    const name = `covered-${sequence}-${lastRecordUs}`;
    const old = this.#name ?? marks(directory)[0]?.name;
    ifThereIsRoom(() => {
      if (old === undefined) directory.create(name).close();
      else if (old !== name) directory.rename(old, name);
      this.#name = name;
    });
  }
}

/** Throws if the cache has been further than this catalog can be rolled forward. Its segments must not be judged by it. */
export function requireCurrentCatalog(path: string, directory: Directory, recovery: Recovery): void {
  if (recovery.gap || CoveredMark.read(directory).sequence > recovery.next.sequence) {
    throw catalogDamage(
      path,
      'it is older than the cache, whose log no longer holds all that happened since: ' +
        'its write-ahead log was lost, an old copy was put back, or log segments are missing',
    );
  }
}

function freeName(directory: Directory, segment: number, suffix: string): string {
  for (let count = 1; ; count++) {
    const name = `${segmentName(segment)}.${count > 1 ? `${count}.` : ''}${suffix}`;
    if (directory.sizeOf(name) === undefined) return name;
  }
}

function setAside(directory: Directory, segment: number, suffix: string): void {
  directory.rename(segmentName(segment), freeName(directory, segment, suffix));
}

function copyAside(directory: Directory, segment: number, suffix: string): void {
  const name = freeName(directory, segment, suffix);
  const [from, to] = [directory.open(segmentName(segment)), directory.create(name)];
  try {
    const bytes = Buffer.allocUnsafe(from.size());
    to.writeNow([bytes.subarray(0, from.readNow(bytes, 0))], 0);
    to.syncNow();
  } catch (error) {
    directory.remove(name);
    throw error;
  } finally {
    from.close();
    to.close();
  }
}

/**
 * Takes what lies beyond the end of the usable log out of the way. Nothing records the last sync before a crash, so
 * no frame can be proved unsynced, and only a segment too short to hold one is deleted.
 */
export function cutTail(directory: Directory, recovery: Recovery): void {
  const suffix = recovery.damage ? 'damaged' : 'torn';
  for (const segment of recovery.stranded) {
    if (recovery.damage) copyAside(directory, segment, suffix);
    else ifThereIsRoom(() => copyAside(directory, segment, suffix));
  }
  for (const segment of recovery.abandoned) {
    const name = segmentName(segment);
    if ((directory.sizeOf(name) ?? 0) <= SEGMENT_HEADER_BYTES) directory.remove(name);
    else setAside(directory, segment, suffix);
  }
}

/**
 * A segment that the catalog has passed and does not list is dead, if the two belong together. If segments that it
 * does list are missing, then the cache may be an older one, and such a segment the last home of their slices.
 */
export function keepStrangers(
  { directory, log }: { directory: Directory; log: Logger },
  recovery: Recovery,
  listed: readonly { id: number; live: number }[],
): void {
  const inUse = new Set(listed.filter(({ live }) => live > 0).map(({ id }) => id));
  const present = new Set(directory.list().flatMap((name) => segmentId(name) ?? []));
  if ([...inUse].every((segment) => present.has(segment))) return;
  for (const segment of present) {
    if (segment >= recovery.from.segment || inUse.has(segment)) continue;
    setAside(directory, segment, 'unknown');
    log.warn({ segment: segmentName(segment) }, 'set aside a cache segment that the catalog does not know');
  }
}
