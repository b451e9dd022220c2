// Decides what recovery may cut from the log. A log file is deleted only when the catalog is known to have covered it.
import type { Logger } from 'pino';
import { codeOf } from '../../base/errors.js';
import { catalogDamage } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { LOG_HEADER_BYTES, logFileId, logFileName } from '../log/frame.js';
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
 * An empty file in the cache, whose name says how far the catalog had come when log files were last deleted. A catalog
 * that cannot be rolled forward to there is an old one, even if no log file is left to show it.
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
      // A power cut must not keep a deletion and undo the mark.
      if (old !== name) directory.syncNow();
    });
  }
}

/** Throws if the cache has been further than this catalog can be rolled forward. Its files must not be judged by it. */
export function requireCurrentCatalog(path: string, directory: Directory, recovery: Recovery): void {
  if (recovery.gap || CoveredMark.read(directory).sequence > recovery.next.sequence) {
    throw catalogDamage(
      path,
      'it is older than the cache, whose log no longer holds all that happened since: ' +
        'its write-ahead log was lost, an old copy was put back, or log segments are missing',
    );
  }
}

function freeName(directory: Directory, file: number, suffix: string): string {
  for (let count = 1; ; count++) {
    const name = `${logFileName(file)}.${count > 1 ? `${count}.` : ''}${suffix}`;
    if (directory.sizeOf(name) === undefined) return name;
  }
}

function setAside(directory: Directory, file: number, suffix: string): void {
  directory.rename(logFileName(file), freeName(directory, file, suffix));
}

function copyAside(directory: Directory, file: number, suffix: string): void {
  const name = freeName(directory, file, suffix);
  const [from, to] = [directory.open(logFileName(file)), directory.create(name)];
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
 * no frame can be proved unsynced, and only a log file too short to hold one is deleted.
 */
export function cutTail(directory: Directory, recovery: Recovery): void {
  const suffix = recovery.damage ? 'damaged' : 'torn';
  for (const file of recovery.stranded) {
    if (recovery.damage) copyAside(directory, file, suffix);
    else ifThereIsRoom(() => copyAside(directory, file, suffix));
  }
  for (const file of recovery.abandoned) {
    const name = logFileName(file);
    if ((directory.sizeOf(name) ?? 0) <= LOG_HEADER_BYTES) directory.remove(name);
    else setAside(directory, file, suffix);
  }
}

/**
 * A log file that the catalog has passed and does not list is dead, if the two belong together. If log files that it
 * does list are missing, then the cache may be an older one, and such a log file the last home of their slices.
 */
export function keepStrangers(
  { directory, log }: { directory: Directory; log: Logger },
  recovery: Recovery,
  listed: readonly { id: number; live: number }[],
): void {
  const inUse = new Set(listed.filter(({ live }) => live > 0).map(({ id }) => id));
  const present = new Set(directory.list().flatMap((name) => logFileId(name) ?? []));
  if ([...inUse].every((file) => present.has(file))) return;
  for (const file of present) {
    if (file >= recovery.from.file || inUse.has(file)) continue;
    setAside(directory, file, 'unknown');
    log.warn({ segment: logFileName(file) }, 'set aside a cache segment that the catalog does not know');
  }
}
