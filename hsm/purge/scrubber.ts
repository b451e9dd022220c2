// Takes purged bytes off the store's own disk: out of the log files, the catalog's unused space and its write-ahead log.
import { sleep } from '../../base/clock.js';
import { asError, Errno, Failure } from '../../base/errors.js';
import { formatSize } from '../../base/text/units.js';
import { Turns } from '../../base/waiting.js';
import type { Basis } from '../basis.js';
import { Cleaner } from '../cache/cleaner.js';
import { logFileName } from '../log/frame.js';
import { Variables } from '../variables.js';

/** A search or a checkpoint that reads the catalog keeps its write-ahead log from being emptied. */
const READER_WAIT = { tries: 50, pauseMs: 100 };
const LEFTOVER = 'leftover ';

/** Each copy of a store scrubs itself, so a follower and a repaired store do too. */
export class Scrubber {
  /** Each counts the steps of purges. The log files below `scrubBelow` are those that `scrubbing` has to be rid of. */
  readonly #state: Variables<Record<'scrubbing' | 'scrubBelow' | 'compacted' | 'scrubbed', number>>;
  readonly #turns = new Turns();
  readonly #cleaner: Cleaner;

  constructor(private readonly hsm: Basis) {
    const { journal, files, slices, disk, room, options } = hsm;
    const initial = { scrubbing: 0, scrubBelow: 0, compacted: 0, scrubbed: 0 };
    this.#state = new Variables(options.catalog, 'local_counters', initial);
    this.#cleaner = new Cleaner(journal, files, slices, disk, room, options.clock, options.segmentBytes);
    journal.on('save', () => this.#state.save());
  }

  get isDue(): boolean {
    return this.#state.values.scrubbed !== this.hsm.ledger.stains.steps;
  }

  /** The files that were found lying about after some purge. They may be gone by now. */
  leftovers(): string[] {
    const sql = `SELECT substr(name, ?) FROM local_counters WHERE name GLOB '${LEFTOVER}*' ORDER BY name`;
    return this.hsm.options.catalog.column<string>(sql, LEFTOVER.length + 1);
  }

  /** `survey` names the files that may hold purged bytes and are not the store's to delete. */
  scrub(survey: () => readonly string[], signal?: AbortSignal): Promise<void> {
    const { journal, ledger, options } = this.hsm;
    const state = this.#state.values;
    return this.#turns.take(async () => {
      while (this.isDue) {
        const { steps } = ledger.stains;
        if (state.scrubbing !== steps) this.#begin(steps);
        await this.#cleaner.emptyBelow(state.scrubBelow, signal);
        this.#removeTornTails();
        options.catalog.run(`DELETE FROM local_counters WHERE name GLOB '${LEFTOVER}*'`);
        for (const name of survey()) options.catalog.run('REPLACE INTO local_counters VALUES (?, 0)', LEFTOVER + name);
        if (state.compacted !== steps) await this.#compactCatalog();
        state.compacted = steps;
        await this.#emptyWal(signal);
        this.#requireGone(state.scrubBelow);
        state.scrubbed = steps;
        await journal.commitCatalog();
      }
    }, signal);
  }

  #begin(steps: number): void {
    const { journal, room } = this.hsm;
    journal.seal();
    if (journal.writer.stalled) throw room.fullError(room.cache);
    Object.assign(this.#state.values, { scrubbing: steps, scrubBelow: journal.writer.position.file });
  }

  /** What a crash tore was never acknowledged. Log files that were set aside for damage may be, and so stay. */
  #removeTornTails(): void {
    const { directory } = this.hsm.options;
    for (const name of directory.list()) if (name.endsWith('.torn')) directory.remove(name);
    directory.syncNow();
  }

  async #compactCatalog(): Promise<void> {
    const { room, options } = this.hsm;
    const neededBytes = 2 * options.catalog.sizeBytes();
    const { freeBytes, floorBytes } = room.standing(room.catalog ?? room.cache);
    if (freeBytes - floorBytes < neededBytes) {
      throw new Errno('ENOSPC', `Writing the catalog anew needs ${formatSize(neededBytes)} free on its disk.`);
    }
    await this.#atCommit(() => options.catalog.compact());
  }

  async #emptyWal(signal: AbortSignal | undefined): Promise<void> {
    const { catalog, clock } = this.hsm.options;
    for (let tries = 1; !(await this.#atCommit(() => catalog.trimWal())); tries++) {
      if (tries === READER_WAIT.tries) throw new Failure('A long search or another program is reading the catalog.');
      await sleep(clock, READER_WAIT.pauseMs, signal);
    }
  }

  /** Runs work that commits the catalog at the one moment when that cannot take it ahead of the log. */
  async #atCommit<Result>(work: () => Result): Promise<Result> {
    const { journal } = this.hsm;
    let outcome: { result: Result } | Error | undefined;
    const listener = (): void => {
      try {
        outcome = { result: work() };
      } catch (error) {
        outcome = asError(error);
      }
    };
    journal.once('committed', listener);
    try {
      while (outcome === undefined) await journal.commitCatalog();
    } finally {
      journal.off('committed', listener);
    }
    if (outcome instanceof Error) throw outcome;
    return outcome.result;
  }

  #requireGone(below: number): void {
    const left = this.hsm.files.all().find(({ id }) => id < below);
    if (!left) return;
    throw new Failure(
      `The cache segment ${logFileName(left.id)} cannot be emptied: it holds damaged data that has no other copy, ` +
        'or its disk is too full. See `varve status`.',
    );
  }
}
