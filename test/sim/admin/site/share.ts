// A share in memory, under the real DirectoryLibrary. It can be unmounted, and it can fill.
import { sleep, type Clock } from '../../../../base/clock.js';
import { Errno } from '../../../../base/errors.js';
import { DirectoryLibrary, type Share } from '../../../../devices/directory/library.js';
import { AbsentLibrary, closedError } from '../../../../devices/library-errors.js';
import type { Library } from '../../../../devices/library.js';
import type { Random } from '../../random.js';
import { ROOMY_BYTES, type Contents, type Medium, type Process } from './media.js';

const CARTRIDGE_BYTES = 48 * 1024;

interface Access {
  readonly files: () => Contents;
  readonly change: (key: string, bytes: Buffer | undefined) => void;
  /** Lets time pass, and says whether the share is then there. */
  readonly reach: () => Promise<boolean>;
}

export class ShareMedium implements Medium {
  readonly location: string;
  readonly volume = undefined;
  mounted = true;
  capacityBytes = ROOMY_BYTES;
  #files: Contents = new Map();

  constructor(
    readonly pool: string,
    private readonly random: Random,
  ) {
    this.location = `file:///shares/${pool}`;
  }

  get usedBytes(): number {
    return [...this.#files.values()].reduce((sum, { length }) => sum + length, 0);
  }

  contents(): Contents {
    return this.#files;
  }

  replace(contents: Contents): void {
    this.#files = contents;
  }

  async open(process: Process): Promise<Library> {
    const { power, clock } = process;
    const change = (key: string, bytes: Buffer | undefined) => {
      if (bytes && this.usedBytes + bytes.length > this.capacityBytes) throw new Errno('ENOSPC', 'The share is full.');
      power.step('library');
      process.onChange(this, key, bytes ? 'write' : 'destroy');
      const others = [...this.#files].filter(([name]) => name !== key);
      this.#files = new Map(bytes ? [...others, [key, bytes]] : others);
    };
    const reach = async () => {
      await sleep(clock, this.random.pick([1, 1, 3, 20]));
      power.assertOn();
      return this.mounted;
    };
    return this.#library({ files: () => this.#files, change, reach }, clock);
  }

  async view(contents: Contents, clock: Clock): Promise<Library> {
    const change = () => {
      throw new Error(`A rebuild for a look wrote to ${this.location}.`);
    };
    return this.#library({ files: () => contents, change, reach: async () => true }, clock);
  }

  cutPower(): void {}

  #library({ files, change, reach }: Access, clock: Clock): Library {
    const { location, pool } = this;
    const gone = new AbsentLibrary(`The library ${location} is an empty directory.`, 'Mount its share.', true);
    let [present, closed] = [false, false];
    // A share can also go after it has done what was asked, and before it has said so.
    const errand = async <T>(serve: () => T): Promise<T> => {
      present = await reach();
      if (closed) throw closedError(location);
      if (!present) throw gone;
      const answer = serve();
      if (!(present = await reach())) throw gone;
      return answer;
    };
    const list = (folder: string, stem: string, after: string) => {
      const keys = [...files().keys()].filter((key) => key.startsWith(folder + stem) && key > folder + after);
      const names = keys.map((key) => /^[^/]*\/?/.exec(key.slice(folder.length))![0]);
      return [...new Set(names)].sort().map((name) => ({ name, sizeBytes: files().get(folder + name)?.length ?? 0 }));
    };
    const share: Share = {
      location,
      service: location,
      poolName: pool,
      absence: () => (present ? undefined : gone),
      isReadOnly: () => false,
      freeBytes: () => Math.max(0, this.capacityBytes - this.usedBytes),
      establish: () => errand(() => {}),
      list: (folder, { stem = '', after = '' } = {}) => errand(() => list(folder, stem, after)),
      get: (key, maxBytes) => errand(() => files().get(key) && Buffer.from(files().get(key)!.subarray(0, maxBytes))),
      create: (key, parts) => errand(() => !files().has(key) && (change(key, Buffer.concat(parts)), true)),
      async remove(key, guard) {
        await guard?.();
        await errand(() => files().has(key) && change(key, undefined));
      },
      close: () => void (closed = true),
    };
    return new DirectoryLibrary(share, { pool, drives: 2, cartridgeBytes: CARTRIDGE_BYTES }, clock);
  }
}
