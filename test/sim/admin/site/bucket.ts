// An object store in memory, under the real S3Library.
import { sleep, type Clock } from '../../../../base/clock.js';
import { closedError } from '../../../../devices/library-errors.js';
import { LibraryError, type Library } from '../../../../devices/library.js';
import { BLOCKS, CLAIMS } from '../../../../devices/objects/keys.js';
import { leastBilledMs, needsRestore, type StorageClass } from '../../../../devices/s3/classes.js';
import { S3Library } from '../../../../devices/s3/library.js';
import type { ObjectState, Storage, StoredEntry } from '../../../../devices/s3/storage.js';
import { Power } from '../../power.js';
import type { Random } from '../../random.js';
import type { Contents, Medium, Process } from './media.js';

const CARTRIDGE_BYTES = 48 * 1024;

/** Times are those of `clock`, which no step of the machines' wall time moves. */
export interface BucketTerms {
  readonly clock: Clock;
  readonly cold?: {
    readonly storageClass: StorageClass;
    readonly restoreMs: number;
    /** How long a restored copy stays. */
    readonly restoredMs: number;
    /** How long a day of the minimum billed time takes. */
    readonly dayMs: number;
  };
  /** Makes it a bucket with versions, whose Object Lock keeps each object so long. Marks and words can be hidden. */
  readonly lockMs?: number;
}

interface Facts {
  readonly bornMs: number;
  readonly storageClass: string;
  readonly head: Buffer | undefined;
  restoredAtMs?: number;
}

const DAY_MS = 86_400_000;

export class BucketMedium implements Medium {
  readonly location: string;
  readonly volume = undefined;
  readonly requests = { list: 0, get: 0, stat: 0, restore: 0, create: 0, remove: 0 };
  /** While it is set, every request fails so. */
  failure: Error | undefined;
  #objects: Contents = new Map();
  /** An object that the admin has put there has none, and is old and warm. */
  readonly #facts = new WeakMap<Buffer, Facts>();

  constructor(
    readonly pool: string,
    private readonly random: Random,
    private readonly terms?: BucketTerms,
  ) {
    this.location = `s3://simulated/${pool}`;
  }

  contents(): Contents {
    return this.#objects;
  }

  replace(contents: Contents): void {
    this.#objects = contents;
  }

  open(process: Process): Promise<Library> {
    const { power, clock } = process;
    const change = (key: string, bytes: Buffer | undefined) => {
      power.step('library');
      process.onChange(this, key, bytes ? 'write' : 'destroy');
      const objects = new Map(this.#objects);
      if (bytes) objects.set(key, bytes);
      else objects.delete(key);
      this.#objects = objects;
    };
    const travel = () => sleep(clock, this.random.pick([1, 1, 3, 20]));
    return this.#library(() => this.#objects, change, travel, { power, clock }, this.terms);
  }

  view(contents: Contents, clock: Clock): Promise<Library> {
    const refuse = () => {
      throw new Error(`A rebuild for a look wrote to ${this.location}.`);
    };
    return this.#library(
      () => contents,
      refuse,
      async () => {},
      { power: new Power(), clock },
      // A look is no part of the story, so it finds all data restored.
      undefined,
    );
  }

  cutPower(): void {}

  #library(
    objects: () => Contents,
    change: (key: string, bytes: Buffer | undefined) => void,
    travel: () => Promise<void>,
    { power, clock }: Pick<Process, 'power' | 'clock'>,
    terms: BucketTerms | undefined,
  ): Promise<Library> {
    const { location, pool } = this;
    let closed = false;
    const request = async <T>(kind: keyof BucketMedium['requests'], serve: () => T): Promise<T> => {
      await travel();
      power.assertOn();
      if (closed) throw closedError(location);
      this.requests[kind]++;
      if (this.failure) throw this.failure;
      const answer = serve();
      await travel();
      return answer;
    };
    const { cold, lockMs } = terms ?? {};
    const nowMs = () => (terms?.clock.monotonicUs() ?? 0) / 1000;
    const factsOf = (key: string) => (terms && objects().has(key) ? this.#facts.get(objects().get(key)!) : undefined);
    const billedAgeMs = ({ bornMs }: Facts) => ((nowMs() - bornMs) * DAY_MS) / (cold?.dayMs ?? DAY_MS);
    const stateOf = (key: string): ObjectState => {
      const { bornMs = -Infinity, storageClass = 'STANDARD', restoredAtMs = -Infinity } = factsOf(key) ?? {};
      const isReady = !needsRestore(storageClass) || nowMs() < restoredAtMs + cold!.restoredMs;
      const readiness = nowMs() < restoredAtMs ? 'restoring' : isReady ? 'ready' : 'cold';
      return { readiness, storageClass, lockedMs: Math.max(0, bornMs + (lockMs ?? 0) - nowMs()) };
    };
    const list = (folder: string, stem: string, after: string) => {
      const entries = new Map<string, StoredEntry>();
      for (const [key, bytes] of objects()) {
        if (!key.startsWith(folder + stem) || key <= folder + after) continue;
        const name = key.slice(folder.length, key.indexOf('/', folder.length) + 1 || undefined);
        const facts = factsOf(key);
        const tag = folder === CLAIMS ? bytes.toString() : undefined;
        const stored = {
          sizeBytes: bytes.length,
          tag,
          storageClass: facts?.storageClass,
          ageMs: facts && billedAgeMs(facts),
        };
        entries.set(name, name.endsWith('/') ? { name, sizeBytes: 0 } : { name, ...stored });
      }
      return [...entries.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    };
    const get = (key: string, maxBytes: number | undefined) => {
      if (!objects().has(key)) return undefined;
      if (stateOf(key).readiness === 'ready') return Buffer.from(objects().get(key)!.subarray(0, maxBytes));
      if (maxBytes === undefined) throw new LibraryError('cold', `${location}/${key} is in cold storage.`);
      return Buffer.from(factsOf(key)!.head!.subarray(0, maxBytes));
    };
    const storage: Storage = {
      location,
      service: 's3',
      versioned: lockMs !== undefined,
      list: (folder, { stem = '', after = '' } = {}) => request('list', () => list(folder, stem, after)),
      get: (key, maxBytes) => request('get', () => get(key, maxBytes)),
      stat: (key) => request('stat', () => (objects().has(key) ? stateOf(key) : undefined)),
      restore: (key) =>
        request('restore', () => {
          if (stateOf(key).readiness === 'cold') factsOf(key)!.restoredAtMs = nowMs() + cold!.restoreMs;
        }),
      create: (key, parts, kind) =>
        request('create', () => {
          if (objects().has(key)) return false;
          const bytes = Buffer.concat(parts);
          const storageClass = (kind === 'data' && cold?.storageClass) || 'STANDARD';
          this.#facts.set(bytes, { bornMs: nowMs(), storageClass, head: kind && bytes.subarray(0, parts[0].length) });
          change(key, bytes);
          return true;
        }),
      async remove(key, guard) {
        await guard?.();
        await request('remove', () => {
          const facts = key.startsWith(BLOCKS) ? factsOf(key) : undefined;
          if (facts && stateOf(key).lockedMs > 0) throw new Error(`${key} was deleted while it was locked.`);
          if (facts && billedAgeMs(facts) < leastBilledMs(facts.storageClass)) {
            throw new Error(`${key} was deleted within its minimum billed time.`);
          }
          if (objects().has(key)) change(key, undefined);
        });
      },
      close: () => void (closed = true),
    };
    const options = {
      url: location,
      pool,
      drives: 2,
      cartridgeBytes: CARTRIDGE_BYTES,
      storageClass: cold?.storageClass,
    };
    return S3Library.open(options, clock, storage);
  }
}
