// A disk that keeps only the promises of POSIX: what was not synced may be lost, torn or reordered.
import type { Clock } from '../../base/clock.js';
import type { Directory, DiskFile } from '../../devices/disk/directory.js';
import { Errno } from '../../base/errors.js';
import type { DeviceName, Power } from './power.js';
import type { Random } from './random.js';

const SECTOR_BYTES = 512;

/** Without bytes it is a truncation. */
type Change = { readonly position: number; readonly bytes?: Buffer };
/** Takes a name away, gives one, or does both in one step. */
type Naming = { readonly from?: string; readonly to?: string; readonly file?: File };

class Image {
  size = 0;
  #bytes = Buffer.alloc(0);

  get bytes(): Buffer {
    return this.#bytes.subarray(0, this.size);
  }

  apply({ position, bytes }: Change): void {
    const end = position + (bytes?.length ?? 0);
    if (end > this.#bytes.length) this.#bytes = Buffer.concat([this.bytes], 2 * end);
    if (bytes) bytes.copy(this.#bytes, position);
    else this.#bytes.fill(0, end);
    this.size = bytes ? Math.max(this.size, end) : end;
  }
}

class File {
  cached = new Image();
  readonly stable = new Image();
  dirty: Change[] = [];

  static holding(bytes: Buffer): File {
    const file = new File();
    file.change({ position: 0, bytes });
    file.writeBack(file.dirty);
    return file;
  }

  change(change: Change): void {
    this.cached.apply(change);
    this.dirty.push(change);
  }

  writeBack(changes: readonly Change[], keep = () => true): void {
    const due = new Set(changes);
    for (const change of this.dirty) if (due.has(change) && keep()) this.stable.apply(change);
    this.dirty = this.dirty.filter((change) => !due.has(change));
  }
}

function* sectorsOf({ position, bytes }: Change): Generator<Change> {
  if (!bytes) return yield { position };
  for (let at = 0; at < bytes.length;) {
    const end = at + SECTOR_BYTES - ((position + at) % SECTOR_BYTES);
    yield { position: position + at, bytes: bytes.subarray(at, (at = end)) };
  }
}

function applyNaming(names: Map<string, File>, { from, to, file }: Naming): void {
  if (from !== undefined) names.delete(from);
  if (to !== undefined) names.set(to, file!);
}

export class SimulatedDisk {
  /** Syncs that are left out, to show that the simulation notices. */
  omitted: 'file syncs' | 'directory syncs' | undefined;
  /** How much of what was not synced outlives a power cut. */
  survival: 'random' | 'none' = 'random';
  capacityBytes = Number.MAX_SAFE_INTEGER;
  #names = new Map<string, File>();
  #stableNames = new Map<string, File>();
  #namings: Naming[] = [];
  readonly #locks = new Set<{ mode: string; power: Power }>();

  constructor(
    readonly device: DeviceName,
    private readonly random: Random,
    private readonly clock: Clock,
  ) {}

  cutPower(): void {
    const { random } = this;
    const survives = (probability: number) => this.survival === 'random' && random.chance(probability);
    for (const naming of this.#namings.splice(0)) if (survives(0.5)) applyNaming(this.#stableNames, naming);
    this.#names = new Map(this.#stableNames);
    for (const file of this.#names.values()) {
      const sectors = file.dirty.splice(0).flatMap((change) => [...sectorsOf(change)]);
      const reached = random.pick([0, sectors.length, sectors.length, random.below(sectors.length)]);
      const loss = random.pick([0, 0, 0.02, 0.5]);
      for (const sector of sectors.slice(0, reached)) if (survives(1 - loss)) file.stable.apply(sector);
      file.cached = new Image();
      file.cached.apply({ position: 0, bytes: file.stable.bytes });
    }
  }

  /** A disk of its own with the same files. */
  copy(): SimulatedDisk {
    const disk = new SimulatedDisk(this.device, this.random, this.clock);
    for (const [name, file] of this.#names) disk.#names.set(name, File.holding(file.cached.bytes));
    disk.#stableNames = new Map(disk.#names);
    return disk;
  }

  /** The disk as one process sees it. */
  attach(power: Power): Directory {
    const find = (name: string): File => {
      power.assertOn();
      const file = this.#names.get(name);
      if (!file) throw new Errno('ENOENT', `${name} does not exist`);
      return file;
    };
    const name = (naming: Naming): void => {
      power.step(this.device);
      applyNaming(this.#names, naming);
      this.#namings.push(naming);
    };
    const syncNames = (namings: readonly Naming[]): void => {
      power.step(this.device);
      if (this.omitted === 'directory syncs') return;
      while (namings.includes(this.#namings[0]!)) applyNaming(this.#stableNames, this.#namings.shift()!);
    };
    return {
      path: this.device,
      disk: this.device,
      // A lock ends with its process.
      tryLock: (mode) => {
        for (const other of this.#locks) if (other.power.off) this.#locks.delete(other);
        if ([...this.#locks].some((other) => other.mode === 'exclusive' || mode === 'exclusive')) return undefined;
        const lock = { mode, power };
        this.#locks.add(lock);
        return () => void this.#locks.delete(lock);
      },
      list: () => [...this.#names.keys()],
      sizeOf: (some) => this.#names.get(some)?.cached.size,
      create: (to) => {
        if (this.#names.has(to)) throw new Errno('EEXIST', `${to} exists`);
        name({ to, file: new File() });
        return this.#open(find(to), true, power);
      },
      open: (some, access) => this.#open(find(some), access === 'write', power),
      rename: (from, to) => name({ from, to, file: find(from) }),
      remove: (from) => void (this.#names.has(from) && name({ from })),
      sync: () => this.#later(syncNames, [...this.#namings]),
      syncNow: () => syncNames([...this.#namings]),
      freeBytes: () => [...this.#names.values()].reduce((free, file) => free - file.cached.size, this.capacityBytes),
    };
  }

  #open(file: File, writable: boolean, power: Power): DiskFile {
    let closed = false;
    const use = (writing = false): File => {
      power.assertOn();
      if (closed || (writing && !writable)) throw new Error('The file is not open for that.');
      return file;
    };
    const readNow = (into: Buffer, position: number): number => use().cached.bytes.subarray(position).copy(into);
    const writeNow = (parts: readonly Buffer[], position: number): void => {
      const bytes = Buffer.concat(parts);
      use(true);
      power.step(this.device, () =>
        file.change({ position, bytes: bytes.subarray(0, this.random.below(bytes.length)) }),
      );
      file.change({ position, bytes });
    };
    // As in Linux, pages whose write-back failed count as clean: they can still be read, and no later sync saves them.
    const sync = (changes: readonly Change[]): void => {
      use();
      power.step(this.device, () => file.writeBack(changes, () => this.random.chance(0.5)));
      if (this.omitted !== 'file syncs') file.writeBack(changes);
    };
    return {
      size: () => use().cached.size,
      readNow,
      read: (into, position) => this.#later(() => readNow(into, position), undefined),
      prefetch: () => {},
      writeNow,
      write: (parts, position) => this.#later(() => writeNow(parts, position), undefined),
      truncate: (position) => {
        power.step(this.device);
        use(true).change({ position });
      },
      sync: () => this.#later(sync, [...file.dirty]),
      syncNow: () => sync(file.dirty),
      close: () => {
        if (closed) throw new Error('The file was closed twice.');
        closed = true;
      },
    };
  }

  /** A sync covers only what was written before it began, which is why its argument is taken now. */
  async #later<Argument, T>(action: (argument: Argument) => T, argument: Argument): Promise<T> {
    await new Promise<void>((resolve) => this.clock.after(this.random.pick([0.05, 0.05, 1, 8]), resolve));
    return action(argument);
  }
}
