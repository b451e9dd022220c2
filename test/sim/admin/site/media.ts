// Disks and libraries: as a process uses them, and as the admin's hands reach them.
import type { Clock } from '../../../../base/clock.js';
import { type Directory, type DiskFile } from '../../../../devices/disk/directory.js';
import { totalLength } from '../../../../devices/disk/parts.js';
import { Errno } from '../../../../base/errors.js';
import type { Library } from '../../../../devices/library.js';
import { Robot } from '../../../../devices/robot/robot.js';
import { SimulatedDisk } from '../../disk.js';
import { Power } from '../../power.js';
import type { Random } from '../../random.js';

/** Files or objects by name. The buffers never change. */
export type Contents = ReadonlyMap<string, Buffer>;

/** One run of one program. */
export interface Process {
  readonly power: Power;
  readonly clock: Clock;
  /** Called just before it changes or destroys a file or object of a library. */
  onChange(medium: Medium, name: string, how: 'write' | 'destroy'): void;
}

export interface Medium {
  readonly pool: string;
  /** Where a pool's setting says that it is. */
  readonly location: string;
  /** Undefined for an object store. */
  readonly volume: Volume | undefined;
  contents(): Contents;
  /** Makes it hold exactly these, durably, behind the back of every process. */
  replace(contents: Contents): void;
  open(process: Process): Promise<Library>;
  /** A library that holds these, and can only be read. */
  view(contents: Contents, clock: Clock): Promise<Library>;
  cutPower(): void;
}

export const ROOMY_BYTES = 2 ** 40;

/** A file system, which several directories may share and fill. */
export class Volume {
  readonly disks = new Set<SimulatedDisk>();
  capacityBytes = ROOMY_BYTES;

  constructor(readonly id: number) {}

  get isTight(): boolean {
    return this.capacityBytes < ROOMY_BYTES;
  }

  get usedBytes(): number {
    return [...this.disks].reduce((sum, disk) => sum + disk.capacityBytes - disk.attach(new Power()).freeBytes(), 0);
  }

  attach(disk: SimulatedDisk, power: Power, onChange: (name: string, how: 'write' | 'destroy') => void): Directory {
    const directory = disk.attach(power);
    const freeBytes = () => (this.isTight ? Math.max(0, this.capacityBytes - this.usedBytes) : ROOMY_BYTES);
    // A process that has ended hears of nothing, even while others go on.
    const whileOn = <T>(work: Promise<T>) =>
      new Promise<T>((resolve, reject) =>
        work.then(
          (value) => power.off || resolve(value),
          (error: unknown) => power.off || reject(error),
        ),
      );
    const watched = (name: string, file: DiskFile): DiskFile => {
      const before = (parts: readonly Buffer[], position: number) => {
        power.assertOn();
        if (this.isTight && position + totalLength(parts) - file.size() > freeBytes()) {
          throw new Errno('ENOSPC', 'ENOSPC: no space left on device, write');
        }
        onChange(name, 'write');
      };
      return {
        ...file,
        read: (into, position) => whileOn(file.read(into, position)),
        sync: () => whileOn(file.sync()),
        async write(parts, position) {
          await whileOn(file.read(Buffer.alloc(0), 0));
          before(parts, position);
          file.writeNow(parts, position);
        },
        writeNow: (parts, position) => (before(parts, position), file.writeNow(parts, position)),
        truncate: (size) => (power.assertOn(), onChange(name, 'write'), file.truncate(size)),
      };
    };
    const drop = (name: string) => {
      power.assertOn();
      onChange(name, directory.sizeOf(name) === undefined ? 'write' : 'destroy');
    };
    return {
      ...directory,
      path: `/disk${this.id}/${directory.path}`,
      disk: `disk ${this.id}`,
      freeBytes,
      sync: () => whileOn(directory.sync()),
      create: (name) => (drop(name), watched(name, directory.create(name))),
      open: (name, access) => watched(name, directory.open(name, access)),
      rename: (from, to) => (drop(to), onChange(from, 'write'), directory.rename(from, to)),
      remove: (name) => void (directory.sizeOf(name) !== undefined && (drop(name), directory.remove(name))),
    };
  }
}

function readOnly(path: string, contents: Contents): Directory {
  const refuse = (): never => {
    throw new Error(`A rebuild for a look wrote to ${path}.`);
  };
  const open = (name: string): DiskFile => {
    const bytes = contents.get(name);
    if (!bytes) throw new Errno('ENOENT', `${name} does not exist`);
    const readNow = (into: Buffer, position: number) => bytes.subarray(position).copy(into);
    const writing = { write: refuse, writeNow: refuse, truncate: refuse, sync: refuse, syncNow: refuse };
    return {
      ...writing,
      size: () => bytes.length,
      readNow,
      read: async (...at) => readNow(...at),
      prefetch() {},
      close() {},
    };
  };
  const writing = { create: refuse, rename: refuse, remove: refuse, sync: refuse, syncNow: refuse };
  const [list, sizeOf] = [() => [...contents.keys()], (name: string) => contents.get(name)?.length];
  return { ...writing, path, disk: path, list, sizeOf, open, freeBytes: () => ROOMY_BYTES, tryLock: refuse };
}

export class RobotMedium implements Medium {
  readonly location: string;
  readonly disk: SimulatedDisk;
  #contents: Contents = new Map();
  #changed: Set<string> | 'all' = 'all';

  constructor(
    readonly pool: string,
    readonly volume: Volume,
    random: Random,
    clock: Clock,
  ) {
    this.location = `/disk${volume.id}/${pool}`;
    this.disk = new SimulatedDisk('library', random, clock);
    volume.disks.add(this.disk);
  }

  contents(): Contents {
    const changed = this.#changed;
    if (changed !== 'all' && changed.size === 0) return this.#contents;
    const directory = this.disk.attach(new Power());
    const read = (name: string) => {
      const known = this.#contents.get(name);
      if (known && changed !== 'all' && !changed.has(name)) return known;
      const bytes = Buffer.allocUnsafe(directory.sizeOf(name)!);
      directory.open(name).readNow(bytes, 0);
      return known?.equals(bytes) ? known : bytes;
    };
    this.#changed = new Set();
    return (this.#contents = new Map(directory.list().map((name) => [name, read(name)])));
  }

  replace(contents: Contents): void {
    const before = this.contents();
    const directory = this.disk.attach(new Power());
    for (const name of new Set([...before.keys(), ...contents.keys()])) {
      const bytes = contents.get(name);
      if (bytes === before.get(name)) continue;
      directory.remove(name);
      if (!bytes) continue;
      const file = directory.create(name);
      file.writeNow([bytes], 0);
      file.syncNow();
    }
    directory.syncNow();
    this.#contents = new Map(contents);
  }

  open(process: Process): Promise<Library> {
    const directory = this.volume.attach(this.disk, process.power, (name, how) => {
      process.onChange(this, name, how);
      if (this.#changed !== 'all') this.#changed.add(name);
    });
    return Robot.open({ ...directory, path: this.location }, process.clock, { timeScale: 0 });
  }

  view(contents: Contents, clock: Clock): Promise<Library> {
    return Robot.open(readOnly(this.location, contents), clock, { timeScale: 0 });
  }

  cutPower(): void {
    this.disk.cutPower();
    this.#changed = 'all';
  }
}
