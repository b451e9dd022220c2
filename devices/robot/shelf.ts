// Keeps track of the robot's cartridge files.
import { randomInt } from 'node:crypto';
import { must } from '../../base/assert.js';
import type { Directory } from '../disk/directory.js';
import { Failure, UsageError } from '../../base/errors.js';
import { offlineError } from '../library-errors.js';
import type { Cartridge } from '../library.js';
import { RESERVE_DIRECTORY } from '../volume/reserve.js';
import { CARTRIDGE_SUFFIX, CartridgeFile } from './cartridge-file.js';
import { FIRST_POSITION, type Header } from './format.js';
import { type Manifest, MANIFEST_VERSION, MOST_DRIVES, readManifest, writeManifest } from './manifest.js';
import { PRESETS, type PresetName } from './presets.js';

const MOST_TAPES_AT_ONCE = 9999;
const LONGEST_POOL_BYTES = 200;

/** What was last seen of a cartridge's file. */
interface Sighting {
  readonly header: Header;
  end: number;
  sizeBytes: number;
  present: boolean;
}

function requireCount(what: string, value: number, most: number): void {
  if (Number.isInteger(value) && value >= 1 && value <= most) return;
  throw new UsageError(`The ${what} must be a whole number from 1 to ${most}, not ${value}.`);
}

/** Whether a directory that holds this name may still count as empty. */
export function isFurniture(name: string): boolean {
  return ['lock', 'lost+found', RESERVE_DIRECTORY].includes(name);
}

function labelsIn(directory: Directory): string[] {
  return directory
    .list()
    .filter((name) => name.endsWith(CARTRIDGE_SUFFIX))
    .map((name) => name.slice(0, -CARTRIDGE_SUFFIX.length))
    .filter((label) => /^[\w-]+$/.test(label))
    .sort();
}

function newPrefix(takenLabels: readonly string[] = []): string {
  const taken = new Set(takenLabels.map((label) => label.slice(0, 2)));
  for (;;) {
    const prefix = String.fromCharCode(65 + randomInt(26), 65 + randomInt(26));
    if (!taken.has(prefix)) return prefix;
  }
}

function emptyManifest(preset: PresetName, drives: number, label: string): Manifest {
  const labelPrefix = /^[A-Z]{2}/.exec(label)?.[0] ?? newPrefix();
  return { version: MANIFEST_VERSION, preset, drives, labelPrefix, epoch: 0, writer: '', cartridges: [] };
}

function manifestFromCartridges(directory: Directory): Manifest {
  for (const label of labelsIn(directory)) {
    const file = CartridgeFile.open(directory, label, 'read');
    file?.close();
    if (file) return emptyManifest(file.header.preset, PRESETS[file.header.preset].drives, label);
  }
  throw new Failure(`${directory.path} is not a tape library: it has no library.json and no cartridge.`);
}

/** Which cartridges the library has, and whether each one's file is still the one that it knew. */
export class Shelf {
  readonly #directory: Directory;
  readonly #sightings = new Map<string, Sighting>();
  #manifest: Manifest;
  /** Cartridges that were found in the directory. They reach library.json with its next change, as a look writes nothing. */
  readonly #found: Manifest['cartridges'] = [];
  #lastNumber = 0;
  /** Counts of the changes to cartridge files' names. The first stands for any that an earlier process left. */
  #namings = { made: 1, synced: 0 };

  private constructor(directory: Directory, manifest: Manifest) {
    this.#directory = directory;
    this.#manifest = manifest;
  }

  static blank(directory: Directory, preset: PresetName, drives: number, takenLabels?: readonly string[]): Shelf {
    requireCount('number of drives', drives, MOST_DRIVES);
    if (!directory.list().every(isFurniture)) {
      throw new UsageError(`${directory.path} is not empty. A new library needs a directory of its own.`);
    }
    return new Shelf(directory, emptyManifest(preset, drives, newPrefix(takenLabels)));
  }

  static open(directory: Directory): Shelf {
    const shelf = new Shelf(directory, readManifest(directory) ?? manifestFromCartridges(directory));
    shelf.refresh();
    return shelf;
  }

  get manifest(): Readonly<Manifest> {
    return this.#manifest;
  }

  /** The manifest as it is on disk now, or as last seen if it has been lost since. */
  reread(): Readonly<Manifest> {
    const manifest = readManifest(this.#directory) ?? this.#manifest;
    const listed = new Set(manifest.cartridges.map(({ label }) => label));
    const cartridges = [...manifest.cartridges, ...this.#found.filter(({ label }) => !listed.has(label))];
    return (this.#manifest = { ...manifest, cartridges });
  }

  update(changes: Partial<Manifest>): void {
    const manifest = { ...this.reread(), ...changes, version: MANIFEST_VERSION };
    writeManifest(this.#directory, manifest);
    this.#manifest = manifest;
    this.#found.length = 0;
  }

  /** Writes library.json if it is lost, of an older version, or lacks a cartridge. */
  settle(): void {
    if (this.#found.length > 0 || readManifest(this.#directory)?.version !== MANIFEST_VERSION) this.update({});
  }

  cartridges(): Cartridge[] {
    return this.#manifest.cartridges.map(({ label, pool, capacityBytes, exported }) => {
      const sighting = this.#sightings.get(label);
      const usedBytes = sighting ? sighting.end - FIRST_POSITION : capacityBytes;
      const place = exported ? 'exported' : sighting?.present ? 'slot' : 'missing';
      const [stamp, end] = sighting?.present ? [sighting.header.salt, sighting.sizeBytes] : [undefined, 0];
      return { label, pool, capacityBytes, usedBytes, stamp, end, place };
    });
  }

  refresh(): void {
    const known = new Set(this.reread().cartridges.map(({ label }) => label));
    for (const label of new Set([...known, ...labelsIn(this.#directory)])) {
      const file = this.#inspect(label, 'read');
      file?.close();
      if (!file || known.has(label)) continue;
      this.#found.push({ label, pool: file.header.pool, capacityBytes: file.header.capacityBytes, exported: false });
    }
    this.reread();
  }

  /** The caller closes the file. */
  take(label: string, access: 'read' | 'write'): CartridgeFile {
    const entry = this.#manifest.cartridges.find((cartridge) => cartridge.label === label);
    if (entry?.exported) throw offlineError(label, 'exported');
    const file = entry && this.#inspect(label, access);
    if (!file) throw offlineError(label, 'missing');
    return file;
  }

  /** Where the next block of a taken cartridge goes. Only an erase moves it back. */
  end(label: string): number {
    return must(this.#sightings.get(label), 'a cartridge that was taken has been seen').end;
  }

  extend(label: string, end: number): void {
    must(this.#sightings.get(label), 'a cartridge that was taken has been seen').end = Math.max(this.end(label), end);
  }

  async erase(header: Header): Promise<void> {
    await this.#writeBlank(header);
    await this.secureNames();
  }

  /** A block is durable only if its file's name is: a power cut could undo an erase that was cut short. */
  async secureNames(): Promise<void> {
    const { made, synced } = this.#namings;
    if (synced === made) return;
    await this.#directory.sync();
    this.#namings.synced = Math.max(this.#namings.synced, made);
  }

  async add(count: number, pool: string, capacityBytes: number): Promise<string[]> {
    requireCount('number of cartridges', count, MOST_TAPES_AT_ONCE);
    requireCount('size of a cartridge in bytes', capacityBytes, Number.MAX_SAFE_INTEGER);
    if (Buffer.byteLength(JSON.stringify(pool)) > LONGEST_POOL_BYTES)
      throw new UsageError('The pool name is too long.');
    const { labelPrefix, preset, cartridges } = this.reread();
    for (const label of [...cartridges.map((cartridge) => cartridge.label), ...labelsIn(this.#directory)]) {
      if (label.startsWith(labelPrefix)) this.#lastNumber = Math.max(this.#lastNumber, Number(label.slice(2)) || 0);
    }
    const labels = Array.from({ length: count }, () => labelPrefix + String(++this.#lastNumber).padStart(4, '0'));
    for (const label of labels) await this.#writeBlank({ label, pool, capacityBytes, preset });
    await this.secureNames();
    this.refresh();
    this.settle();
    return labels;
  }

  setExported(label: string, exported: boolean): void {
    if (!exported) this.refresh();
    const { cartridges } = this.reread();
    if (!cartridges.some((entry) => entry.label === label)) {
      throw new UsageError(`The library has no cartridge ${label}. \`varve library status\` lists them.`);
    }
    this.update({ cartridges: cartridges.map((entry) => (entry.label === label ? { ...entry, exported } : entry)) });
  }

  async #writeBlank(fields: Omit<Header, 'salt'>): Promise<void> {
    const header = await CartridgeFile.writeBlank(this.#directory, fields);
    this.#namings.made++;
    this.#sightings.set(header.label, { header, end: FIRST_POSITION, sizeBytes: FIRST_POSITION, present: true });
  }

  #inspect(label: string, access: 'read' | 'write'): CartridgeFile | undefined {
    const before = this.#sightings.get(label);
    if (before) before.present = false;
    const file = CartridgeFile.open(this.#directory, label, access);
    if (!file) return undefined;
    let recognised = false;
    try {
      if (before && before.header.salt !== file.header.salt) return undefined;
      const end = Math.max(before?.end ?? 0, file.end());
      this.#sightings.set(label, { header: file.header, end, sizeBytes: file.sizeBytes(), present: true });
      recognised = true;
      return file;
    } finally {
      if (!recognised) file.close();
    }
  }
}
