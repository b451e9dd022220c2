// An object store in memory, under the real S3Library.
import { sleep, type Clock } from '../../../../base/clock.js';
import { closedError } from '../../../../devices/library-errors.js';
import type { Library } from '../../../../devices/library.js';
import type { Entry } from '../../../../devices/objects/objects.js';
import { S3Library } from '../../../../devices/s3/library.js';
import { Power } from '../../power.js';
import type { Random } from '../../random.js';
import type { Contents, Medium, Process } from './media.js';

const CARTRIDGE_BYTES = 48 * 1024;

export class BucketMedium implements Medium {
  readonly location: string;
  readonly volume = undefined;
  #objects: Contents = new Map();

  constructor(
    readonly pool: string,
    private readonly random: Random,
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
    return this.#library(() => this.#objects, change, travel, { power, clock });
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
    );
  }

  cutPower(): void {}

  #library(
    objects: () => Contents,
    change: (key: string, bytes: Buffer | undefined) => void,
    travel: () => Promise<void>,
    { power, clock }: Pick<Process, 'power' | 'clock'>,
  ): Promise<Library> {
    const { location, pool } = this;
    let closed = false;
    const request = async <T>(serve: () => T): Promise<T> => {
      await travel();
      power.assertOn();
      if (closed) throw closedError(location);
      const answer = serve();
      await travel();
      return answer;
    };
    const list = (folder: string, stem: string, after: string) => {
      const entries = new Map<string, Entry>();
      for (const [key, { length }] of objects()) {
        if (!key.startsWith(folder + stem) || key <= folder + after) continue;
        const name = key.slice(folder.length, key.indexOf('/', folder.length) + 1 || undefined);
        entries.set(name, { name, sizeBytes: name.endsWith('/') ? 0 : length });
      }
      return [...entries.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    };
    const bucket = {
      location,
      service: 's3',
      list: (folder: string, { stem = '', after = '' } = {}) => request(() => list(folder, stem, after)),
      get: (key: string, maxBytes?: number) =>
        request(() => (objects().has(key) ? Buffer.from(objects().get(key)!.subarray(0, maxBytes)) : undefined)),
      create: (key: string, parts: readonly Buffer[]) =>
        request(() => !objects().has(key) && (change(key, Buffer.concat(parts)), true)),
      async remove(key: string, guard?: () => Promise<void>) {
        await guard?.();
        await request(() => objects().has(key) && change(key, undefined));
      },
      close: () => void (closed = true),
    };
    return S3Library.open({ url: location, pool, drives: 2, cartridgeBytes: CARTRIDGE_BYTES }, clock, bucket);
  }
}
