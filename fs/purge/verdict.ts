// Decides what a purge takes from one inode. It changes nothing.
import type { Extent } from '../extents.js';
import type { Tables } from '../tables/tables.js';
import { FOREVER } from '../tables/schema.js';
import { STRIPPED } from './apply.js';
import type { ForgettingOp } from './ops.js';
import { ALWAYS, covers, gapAround, joined, mapRows, namingsOf, overlap, pastVersions, spanOf } from './past.js';
import type { Naming, Span } from './past.js';
import type { Member } from './scope.js';

export interface Verdict {
  readonly ino: number;
  /** Nothing of it stays. */
  readonly gone: boolean;
  /** It is a file that belongs outside the path, and so keeps what it was there. */
  readonly elsewhere: boolean;
  /** The times of the versions that go. */
  readonly spans: readonly Span[];
  /** The names that go whole. */
  readonly names: readonly Naming[];
  /** Empty if there is nothing to take. */
  readonly ops: readonly ForgettingOp[];
}

function isSame(a: Naming, b: Naming): boolean {
  return a.dir === b.dir && a.name === b.name && a.bornUs === b.bornUs;
}

function unnameOps({ catalog }: Tables, ino: number, names: readonly Naming[]): ForgettingOp[] {
  const rank = 'SELECT count(*) FROM old_entries WHERE ino = ? AND died = ? AND dir = ? AND name < ?';
  const keys = names.map(({ diedUs, dir, name }): [number, number, number] => [
    diedUs,
    dir,
    catalog.number(rank, ino, diedUs, dir, name),
  ]);
  return keys.length > 0 ? [['unname', ino, keys]] : [];
}

/** A directory's own versions hold no names or data, and unchanged files need them to show in the past. */
function ofDirectory(tables: Tables, { ino, needed }: Member, untilUs: number, ended: readonly Naming[]): Verdict {
  const latest = tables.inodes.latest(ino);
  if (latest?.nlink === 0 && latest.bornUs <= untilUs && needed.length === 0) {
    return { ino, gone: true, elsewhere: false, spans: [ALWAYS], names: ended, ops: [['expunge', ino]] };
  }
  const names = ended.filter((naming) => !needed.some((span) => overlap(span, spanOf(naming))));
  const ops = unnameOps(tables, ino, names);
  if (tables.catalog.value(`SELECT 1 FROM xattrs WHERE ${STRIPPED}`, ino, 0, untilUs) !== undefined)
    ops.push(['strip', ino, 0, untilUs]);
  return { ino, gone: false, elsewhere: false, spans: [], names, ops };
}

/** What has happened since `untilUs` is left alone. */
export function verdictOn(tables: Tables, member: Member, untilUs: number): Verdict {
  const { ino, stays, named } = member;
  const namings = namingsOf(tables, ino);
  const ended = namings.filter(({ diedUs }) => diedUs <= untilUs);
  if (member.isDirectory) return ofDirectory(tables, member, untilUs, ended);
  const isWithin = (naming: Naming, span: Span): boolean =>
    stays.some((stay) => isSame(stay.naming, naming) && covers(stay.span, span));
  const isDeleted = tables.inodes.latest(ino)?.nlink === 0 && ended.length === namings.length;
  const lastUs = Math.min(untilUs + 1, namings.at(-1)?.diedUs ?? 0);
  // A directory has a claim only on the files that have, or last had, all their names in it.
  const elsewhere = named
    ? !isDeleted && !stays.some(({ span }) => span[1] > untilUs)
    : namings.some((some) => some.bornUs <= untilUs && some.diedUs >= lastUs && !isWithin(some, spanOf(some)));
  if (isDeleted && !elsewhere) {
    return { ino, gone: true, elsewhere, spans: [ALWAYS], names: ended, ops: [['expunge', ino]] };
  }
  const wasOnlyWithin = (version: Span): boolean => {
    const held = namings.flatMap((naming) => {
      const span = overlap(spanOf(naming), version);
      return span ? [isWithin(naming, span)] : [];
    });
    return held.length > 0 && !held.includes(false);
  };
  const spans = joined(pastVersions(tables, ino, untilUs).filter((version) => !elsewhere || wasOnlyWithin(version)));
  const names = ended.filter((naming) => !elsewhere || isWithin(naming, spanOf(naming)));
  const cuts: ForgettingOp[] = spans.length > 0 ? [['cut', ino, spans]] : [];
  return { ino, gone: false, elsewhere, spans, names, ops: [...unnameOps(tables, ino, names), ...cuts] };
}

export interface Loss {
  /** A slice for each window that stops referring to it. */
  readonly dropped: number[];
  /** Slices that the inode keeps, though perhaps not every byte of them. */
  readonly partial: number[];
  /** For each of those, how many of its bytes only the versions that go show. */
  readonly overwritten: Map<number, number>;
}

function bySlice(extents: readonly Extent[]): Map<number, Extent[]> {
  const groups = new Map<number, Extent[]>();
  for (const extent of extents) if (!groups.get(extent.slice)?.push(extent)) groups.set(extent.slice, [extent]);
  return groups;
}

/** How many bytes of their one slice some extents show. */
function shownBy(extents: readonly Extent[]): number {
  let [bytes, at] = [0, 0];
  for (const { skip, length } of extents.toSorted((a, b) => a.skip - b.skip)) {
    bytes += Math.max(0, skip + length - Math.max(at, skip));
    at = Math.max(at, skip + length);
  }
  return bytes;
}

/** What a verdict does to the inode's data. `lengthOf` gives the length of a slice. */
export function lossOf(tables: Tables, verdict: Verdict, lengthOf: (slice: number) => number | undefined): Loss {
  const { ino, gone, elsewhere, spans } = verdict;
  const gaps = gone ? [ALWAYS] : spans.map((span) => gapAround(tables, ino, span));
  const loss: Loss = { dropped: [], partial: [], overwritten: new Map() };
  for (const window of tables.windows.all(ino)) {
    const rows = mapRows(tables, ino, window);
    const isCut = (timeUs: number): boolean => gaps.some(([fromUs, toUs]) => fromUs <= timeUs && timeUs <= toUs);
    const kept = [
      ...rows.flatMap(({ timeUs, extents }) => (isCut(timeUs) ? [] : extents)),
      ...gaps.flatMap(([, toUs]) => (toUs < FOREVER ? tables.windows.at(ino, window, toUs) : [])),
    ];
    const whole = new Set(kept.flatMap(({ slice, length }) => (length === lengthOf(slice) ? [slice] : [])));
    // An earlier prune may have left overwritten bytes in any slice of a present file.
    const suspect = rows.flatMap(({ timeUs, extents }) => (isCut(timeUs) || !elsewhere ? extents : []));
    const [before, after] = [bySlice(suspect), bySlice(kept)];
    for (const [slice, extents] of before) {
      if (!after.has(slice)) loss.dropped.push(slice);
      else if (!whole.has(slice)) {
        const staying = after.get(slice) ?? [];
        const bytes = shownBy([...extents, ...staying]) - shownBy(staying);
        loss.partial.push(slice);
        loss.overwritten.set(slice, (loss.overwritten.get(slice) ?? 0) + bytes);
      }
    }
  }
  return loss;
}
