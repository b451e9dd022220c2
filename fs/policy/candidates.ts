// The files that a rule has work for. It reads the catalog only, so it loads no cartridge and sets no access time.
import { firstOf, itemAt } from '../../base/assert.js';
import type { FileSystem } from '../file-system.js';
import { isRegular } from '../inode.js';
import { CHANGE_KINDS } from '../ops.js';
import { compileFor } from '../query/conditions/compile.js';
import { combine, holds, type Condition } from '../query/conditions/condition.js';
import { InodeSet } from '../query/inode-set.js';
import { Instant, type Subject } from '../query/instant.js';
import { search } from '../query/search.js';
import { listed, lookup, onDisk, shortOfCopies, union, type Source } from '../query/sources.js';
import { sql } from '../query/sql.js';
import type { Bytes } from '../../base/text/names.js';
import type { State } from '../tiering/state.js';
import { extentsOf } from '../view.js';
import { obstacleTo, succeeds, workFor, type Claim } from './claims.js';

export interface CandidateRequest {
  readonly rule: Claim;
  /** The rules that come before it, highest first. */
  readonly above: readonly Claim[];
  /** Ranges read this lately are not counted as work. */
  readonly keepHotMs?: number | undefined;
  /** Only the files written, made or renamed after a time, and some others. */
  readonly changed?: { readonly afterUs: number; readonly also: readonly number[] } | undefined;
  /** Only the files with bytes that are not in the archive. */
  readonly unarchived?: boolean | undefined;
  /** Ages are taken as they will be this much later. */
  readonly aheadMs?: number | undefined;
  /** The search ends with the page that brings the candidates up to this many. */
  readonly enough?: number | undefined;
}

export interface Candidate {
  readonly ino: number;
  /** The time of the inode's version, by which a move tells that the file has changed since. */
  readonly version: number;
  readonly path: Bytes;
  readonly state: State;
  readonly sizeBytes: number;
  /** What the action would move. */
  readonly bytes: number;
  /** When those bytes were last read. */
  readonly accessUs: number;
  /** Some program has it open for writing. */
  readonly open: boolean;
}

export interface CandidatePage {
  readonly candidates: Candidate[];
  /** For each rule above, how many files it took from this one. */
  readonly taken: number[];
}

function sourceOfWork({ action, copies }: Claim): Source[] {
  if (action === 'archive') return [shortOfCopies(copies)];
  if (action === 'migrate' && copies > 1) return [union([onDisk, shortOfCopies(copies)])];
  return action === 'release' || action === 'migrate' ? [onDisk] : [];
}

/** Spares an idle store the snapshot. */
function isSurelyIdle({ hsm }: FileSystem, { rule, unarchived }: CandidateRequest): boolean {
  hsm.journal.emit('settle');
  if (rule.copies === 1 && ['release', 'migrate'].includes(rule.action) && hsm.cache.liveBytes === hsm.cache.headBytes)
    return true;
  if (!unarchived && (rule.action !== 'archive' || rule.copies > 1)) return false;

  return hsm.cache.unarchivedBytes === 0 && !hsm.copies.anyGone();
}

async function changedSince(
  instant: Instant,
  { afterUs, also }: NonNullable<CandidateRequest['changed']>,
  signal: AbortSignal | undefined,
): Promise<Condition> {
  const kinds = [CHANGE_KINDS.indexOf('created'), CHANGE_KINDS.indexOf('renamed')];
  // The filter is in the result, so that a long run of other changes cannot make one step long.
  const changes = sql(
    'SELECT iif(version > 0 OR kind IN (?, ?), ino, 0) FROM changes WHERE time > ?',
    ...kinds,
    afterUs,
  );
  const inos = new InodeSet();
  for (const ino of also) inos.add(ino);
  for (const step of lookup(changes)(instant)) {
    for (const ino of step.inos) inos.add(ino);
    await instant.breathe(signal);
  }
  return { kind: 'condition', test: ({ inode }) => inos.has(inode.ino), sources: [listed(inos)] };
}

/** The cached bytes that were not read since a time. A hot range does not make the rest of its file look recent. */
function coldPart({ instant, inode, accessUs }: Subject, sinceUs: number): { bytes: number; accessUs: number } {
  let [bytes, touchedUs, someHot] = [0, 0, false];
  for (const { slice: id, length } of extentsOf(instant.view, inode)) {
    const slice = instant.locations.slice(id);
    const readUs = instant.fs.hsm.data.lastReadUs(id) ?? 0;
    if (!slice?.disk) continue;
    if (readUs > sinceUs) someHot = true;
    else [bytes, touchedUs] = [bytes + length, Math.max(touchedUs, readUs, instant.fs.timeline.wallUs(slice.bornUs))];
  }
  return { bytes, accessUs: someHot ? Math.min(touchedUs, accessUs) : accessUs };
}

function describe(subject: Subject, { rule, keepHotMs }: CandidateRequest): Candidate | undefined {
  const { instant, inode, path, accessUs } = subject;
  const { fs, nowUs } = instant;
  const work = keepHotMs ? coldPart(subject, nowUs - keepHotMs * 1000) : { bytes: workFor(rule, subject), accessUs };
  const { bytes } = work;
  if (bytes === undefined || (keepHotMs && bytes === 0)) return undefined;
  const open = (fs.openFiles.use(fs.present, inode.ino)?.writers ?? 0) > 0;
  const { state } = subject.fileState;
  return { ino: inode.ino, version: inode.bornUs, path, state, sizeBytes: inode.size, ...work, bytes, open };
}

/** Each file comes once. A rule above takes a file if it matches under any of its names. */
export async function* candidates(
  fs: FileSystem,
  request: CandidateRequest,
  signal?: AbortSignal,
): AsyncGenerator<CandidatePage> {
  if (isSurelyIdle(fs, request)) return;
  const { rule, above, changed, unarchived, aheadMs = 0 } = request;
  const compiled = await Promise.all([rule, ...above].map(({ where }) => compileFor(fs, where)));
  const [own, higher] = [firstOf(compiled), compiled.slice(1)];
  const failed = new Set(rule.failed === 'all' ? [] : rule.failed);
  const needsWork: Condition = {
    kind: 'condition',
    test: (subject) =>
      isRegular(subject.inode) &&
      !failed.has(subject.inode.ino) &&
      (!unarchived || subject.fileState.unarchivedBytes > 0) &&
      workFor(rule, subject) !== undefined &&
      obstacleTo(rule.action, subject) === undefined,
    sources: unarchived ? [shortOfCopies(1)] : sourceOfWork(rule),
    dear: true,
  };

  const instant = await Instant.open(fs);
  try {
    const nowUs = instant.nowUs + aheadMs * 1000;
    let wanted = request.enough ?? Infinity;
    const recent = changed ? [await changedSince(instant, changed, signal)] : [];
    for await (const subjects of search(instant, combine('and', [...recent, own, needsWork]), { nowUs, signal })) {
      const page: CandidatePage = { candidates: [], taken: above.map(() => 0) };
      for (const [at, subject] of subjects.entries()) {
        if (subjects[at - 1]?.inode.ino === subject.inode.ino) continue;
        const names = subject.inode.nlink > 1 ? instant.subjects(subject.inode.ino) : [subject];
        const taker = above.findIndex(
          (claim, index) => names.some((name) => holds(itemAt(higher, index), name, nowUs)) && succeeds(claim, subject),
        );
        const candidate = taker < 0 && describe(subject, request);
        if (candidate) page.candidates.push(candidate);
        if (taker >= 0) page.taken[taker] = itemAt(page.taken, taker) + 1;
      }
      yield page;
      if ((wanted -= page.candidates.length) <= 0) return;
    }
  } finally {
    instant.close();
  }
}
