// Makes the best copy of a damaged catalog that its own two files allow. The files themselves are only read.
import { closeSync, copyFileSync, existsSync, openSync, readSync, writeFileSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { sizeOf } from './connection.js';
import { corrected } from './correct.js';
import { HEADER, LAST_COMMIT, LOCK_PAGE, Page, PAGE_BYTES } from './page.js';
import { damagedFrames, walFrames } from './wal.js';
import { walChain, type WalChain } from './wal-chain.js';

const PAGES_TO_TELL_BY = 64;

export interface Mending {
  /** How many pages were put right from their checksums. */
  readonly corrected: number;
  /** The pages that are beyond that. */
  readonly ruined: readonly number[];
}

function withFile<Result>(path: string, flags: string, work: (fd: number) => Result): Result {
  const fd = openSync(path, flags);
  try {
    return work(fd);
  } finally {
    closeSync(fd);
  }
}

/** What the disk cannot read counts as zeros, which fail their check. */
function readAt(fd: number, offset: number): Page {
  const page = new Page();
  try {
    readSync(fd, page.bytes, 0, PAGE_BYTES, offset);
  } catch (error) {
    if (codeOf(error) !== 'EIO') throw error;
  }
  return page;
}

function sound(page: Page, number: number): Page | undefined {
  const found = page.intact ? page : page.blank ? undefined : corrected(page);
  return found?.number === number ? found : undefined;
}

/** The log, unless it is older than the file or does not reach back to it. */
function fittingLog(path: string, first: Page | undefined): WalChain | undefined {
  const chain = walChain(path);
  return chain && (!first || (chain.first <= first.commit + 1 && first.commit <= chain.last)) ? chain : undefined;
}

/** The pages that a merge up to commit `merged` did not reach before it stopped. Each is sound, but out of date. */
function leftBehind(database: number, walPath: string, merged: number): Set<number> {
  const frames = [...damagedFrames(walPath)];
  for (const { page } of walFrames(walPath)) if (page.intact) frames.push({ number: page.number, commit: page.commit });
  const isAhead = ({ number, commit }: (typeof frames)[number]): boolean =>
    number > 0 && (sound(readAt(database, (number - 1) * PAGE_BYTES), number)?.commit ?? Infinity) < commit;
  return new Set(frames.filter((frame) => frame.commit <= merged && isAhead(frame)).map(({ number }) => number));
}

function hasTrailers(database: number): boolean {
  return Array.from({ length: PAGES_TO_TELL_BY }).some((_, index) => readAt(database, index * PAGE_BYTES).intact);
}

function writeMended(target: number, latest: (number: number) => Page, filePages: number): Mending {
  const pages = sound(latest(1), 1)?.bytes.readUInt32BE(HEADER.pageCount) ?? filePages;
  const mending = { corrected: 0, ruined: [] as number[] };
  for (let number = 1; number <= pages; number++) {
    const found = latest(number);
    const page = sound(found, number);
    if (!page && number !== LOCK_PAGE) mending.ruined.push(number);
    if (page && page !== found) mending.corrected++;
    writeFileSync(target, (page ?? found).bytes);
  }
  return mending;
}

/** Undefined if the catalog has no checksums, in which case its files are copied as they are. */
export function mendInto(path: string, copy: string): Mending | undefined {
  const walPath = `${path}-wal`;
  return withFile(path, 'r', (database) => {
    if (!hasTrailers(database)) {
      copyFileSync(path, copy);
      if (existsSync(walPath)) copyFileSync(walPath, `${copy}-wal`);
      return undefined;
    }
    const first = sound(readAt(database, 0), 1);
    const chain = fittingLog(walPath, first);
    const stale = chain || !first ? new Set() : leftBehind(database, walPath, first.commit);
    return withFile(chain ? walPath : path, 'r', (wal) => {
      const latest = (number: number): Page => {
        if (stale.has(number)) return new Page();
        const offset = chain?.offsets.get(number);
        return offset === undefined ? readAt(database, (number - 1) * PAGE_BYTES) : readAt(wal, offset);
      };
      return withFile(copy, 'w', (target) => writeMended(target, latest, Math.ceil(sizeOf(path) / PAGE_BYTES)));
    });
  });
}

/**
 * Page 1 holds only a header and the way to the list of tables. This replaces a ruined one by guesses, made from that
 * of an empty catalog, until `attempt` gives something. With a wrong guess the tables cannot be found. The free pages
 * are forgotten, so the copy is good for reading only.
 */
export function guessFirstPage<Result>(
  copy: string,
  empty: string,
  attempt: () => Result | undefined,
): Result | undefined {
  const firstOf = (path: string): Page => withFile(path, 'r', (fd) => readAt(fd, 0));
  const [found, model] = [firstOf(copy), firstOf(empty)];
  model.bytes.copy(found.bytes, 0, 0, HEADER.bytes);
  for (const guess of [found, model]) {
    guess.bytes.writeUInt32BE(Math.ceil(sizeOf(copy) / PAGE_BYTES), HEADER.pageCount);
    guess.seal(1, LAST_COMMIT);
    withFile(copy, 'r+', (fd) => writeFileSync(fd, guess.bytes));
    const result = attempt();
    if (result !== undefined) return result;
  }
  return undefined;
}
