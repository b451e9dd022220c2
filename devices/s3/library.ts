// The library that S3 backs.
import type { Clock } from '../../base/clock.js';
import { UsageError } from '../../base/errors.js';
import { formatDuration } from '../../base/text/units.js';
import { isFault } from '../library-errors.js';
import { LibraryError, type Restore, type Retention, type Tariff, type Traits } from '../library.js';
import { BLOCKS, CLAIMS, ENDS, OWNER, WORD_STEM } from '../objects/keys.js';
import { ObjectLibrary, type ObjectLibraryOptions } from '../objects/library.js';
import type { Word } from '../word.js';
import { Bucket, type BucketOptions } from './bucket.js';
import { leastBilledMs, needsRestore, restoreSeconds, type ColdOptions } from './classes.js';
import { Restorer } from './restorer.js';
import type { Storage, StoredEntry } from './storage.js';

export interface S3Options extends BucketOptions, ColdOptions, ObjectLibraryOptions {}

const WARM: Traits = {
  seekCost: 'none',
  deletion: 'block',
  readsByRequest: false,
  space: 'paid',
  supply: 'on-demand',
  remote: true,
  portable: false,
  flushBytes: 0,
};
const COLD: Traits = { ...WARM, readsByRequest: true };

/** The block, its mark, the delete of the mark before, and a look for another writer on either side. */
const REQUESTS_PER_APPEND = 6;
/** The read that is refused, a look, the restore, and the look that finds it done. */
const REQUESTS_PER_RESTORE = 4;
const SWEEP_US = 86_400e6;
const STATS_AT_ONCE = 8;

function signatureOf(entries: readonly StoredEntry[]): string {
  return entries.map(({ name, tag }) => `${name} ${tag}`).join();
}

export class S3Library extends ObjectLibrary {
  readonly #storage: Storage;
  readonly #options: S3Options;
  readonly #clock: Clock;
  #restoreRefusal: string | undefined;
  readonly #restorer: Restorer;
  /** A changed setting or a lifecycle rule can leave cold objects in a pool whose class is warm. */
  #cold: boolean;
  #sweptUs = -Infinity;
  /** The marks at the last glance, if the library had no word then. */
  #marks: string | undefined;

  private constructor(storage: Storage, options: S3Options, clock: Clock) {
    super(storage, options, clock);
    this.#storage = storage;
    this.#options = options;
    this.#clock = clock;
    this.#restorer = new Restorer(storage, options, clock);
    this.#cold = needsRestore(options.storageClass);
  }

  /** Sends nothing, so it works during an outage. Until `refresh`, only blank cartridges are known. */
  static open(options: S3Options, clock: Clock, storage?: Storage): Promise<S3Library> {
    return new Promise((resolve) => {
      if (options.storageClass === 'DEEP_ARCHIVE' && options.restoreTier === 'Expedited') {
        throw new UsageError('DEEP_ARCHIVE has no Expedited restores. Make the restore tier Standard or Bulk.');
      }
      resolve(new S3Library(storage ?? new Bucket(options, clock), options, clock));
    });
  }

  get traits(): Traits {
    return this.#cold ? COLD : WARM;
  }

  get tariff(): Tariff {
    const { storageClass, restoreTier } = this.#options;
    return {
      requestsPerAppend: REQUESTS_PER_APPEND,
      requestsPerRestore: REQUESTS_PER_RESTORE,
      restoreSeconds: restoreSeconds(storageClass === 'GLACIER' ? storageClass : 'DEEP_ARCHIVE', restoreTier),
    };
  }

  override async read(drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer> {
    try {
      return await super.read(drive, label, position, maxBytes);
    } catch (error) {
      this.#cold ||= isFault(error, 'cold');
      throw error;
    }
  }

  async request(label: string, position: number, signal?: AbortSignal): Promise<void> {
    try {
      await this.#restorer.request({ label, position }, signal);
      this.#restoreRefusal = undefined;
    } catch (error) {
      if (error instanceof LibraryError && error.fault === 'refused') this.#restoreRefusal = error.message;
      throw error;
    }
  }

  async inspect(label: string): Promise<void> {
    await this.#blocksOf(label);
  }

  restores(): Restore[] {
    return this.#restorer.list(this.tariff.restoreSeconds);
  }

  async retention(label: string): Promise<Retention | undefined> {
    const folder = `${BLOCKS}${label}/`;
    const blocks = await this.#blocksOf(label);
    let billed = { leftMs: 0, storageClass: '' };
    for (const { storageClass = '', ageMs = Infinity } of blocks) {
      const leftMs = leastBilledMs(storageClass) - Math.max(0, ageMs);
      if (leftMs > billed.leftMs) billed = { leftMs, storageClass };
    }
    const { leftMs, storageClass } = billed;
    if (leftMs > 0) {
      const reason = `${storageClass} has a minimum billed time, of which ${formatDuration(leftMs)} is left.`;
      return { kind: 'prepaid', leftMs, reason };
    }
    return this.#storage.versioned ? this.#lockOn(blocks.map(({ name }) => folder + name).reverse()) : undefined;
  }

  override async erase(drive: number, label: string): Promise<void> {
    await super.erase(drive, label);
    // Some of its blocks may have been hidden earlier, and so were in no listing.
    if (this.#storage.versioned) await this.#sweep(`${BLOCKS}${label}/`);
  }

  override async say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    await this.#storage.testExclusion?.(OWNER);
    await super.say(word, mayFollow);
    if (!this.#storage.versioned || this.#clock.monotonicUs() - this.#sweptUs < SWEEP_US) return;
    // Old marks and words were still locked when they were replaced.
    this.#sweptUs = this.#clock.monotonicUs();
    void this.#sweep(ENDS).then(() => this.#sweep(CLAIMS + WORD_STEM));
  }

  /** A writer of version 1 says no words, so there the marks stand in for them. */
  async glance(): Promise<string> {
    const marks = async (): Promise<string> => signatureOf(await this.#storage.list(ENDS));
    if (this.#marks !== undefined && this.#marks === (await marks())) return this.#marks;
    const claims = await this.#storage.list(CLAIMS);
    this.#marks = claims.some(({ name }) => name.startsWith(WORD_STEM)) ? undefined : await marks();
    return this.#marks ?? signatureOf(claims);
  }

  problems(): string[] {
    const refusal = this.#restoreRefusal
      ? [`Cold data cannot be read, as the last restore was refused. ${this.#restoreRefusal}`]
      : [];
    return [...refusal, ...(this.#storage.problems?.() ?? [])];
  }

  override close(): Promise<void> {
    this.#restorer.close();
    return super.close();
  }

  async #blocksOf(label: string): Promise<StoredEntry[]> {
    const blocks = await this.#storage.list(`${BLOCKS}${label}/`);
    this.#cold ||= blocks.some(({ storageClass }) => needsRestore(storageClass));
    return blocks;
  }

  /** The newest come first, as they are locked the longest. */
  async #lockOn(keys: readonly string[]): Promise<Retention | undefined> {
    for (let at = 0; at < keys.length; at += STATS_AT_ONCE) {
      const states = await Promise.all(keys.slice(at, at + STATS_AT_ONCE).map((key) => this.#storage.stat(key)));
      const leftMs = Math.max(...states.map((state) => state?.lockedMs ?? 0));
      if (leftMs === 0) continue;
      const term = leftMs === Infinity ? 'under a legal hold' : `for another ${formatDuration(leftMs)}`;
      return { kind: 'locked', leftMs, reason: `Object Lock keeps some objects ${term}.` };
    }
    return undefined;
  }

  /** It only saves space, so its failure is nobody's. */
  async #sweep(stem: string): Promise<void> {
    await this.#storage.sweep?.(stem).catch(() => undefined);
  }
}
