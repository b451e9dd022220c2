// The file systems under a real store, each with one reserve, which lies in the first directory that was named on it.
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { RealDirectory, type Directory } from '../disk/directory.js';
import { InsistingDirectory } from './insisting-directory.js';
import { ReservedVolume } from './reserve.js';
import type { Volumes } from './volume.js';

/** Enough for a manifest or a blank cartridge. A block gets reserve only if it was lent for it beforehand. */
const SMALL_WRITE_BYTES = 256 * 1024;

function deviceOf(path: string): string {
  return existsSync(path) ? new RealDirectory(path).disk : deviceOf(dirname(path));
}

export class RealVolumes implements Volumes {
  readonly catalog: ReservedVolume;
  readonly cache: ReservedVolume;
  readonly #byDevice = new Map<string, ReservedVolume>();
  readonly #libraries = new Map<string, ReservedVolume>();

  constructor(
    catalogDirectory: string,
    private readonly cachePath: string,
  ) {
    this.catalog = this.#under(catalogDirectory);
    this.cache = this.#under(cachePath);
  }

  ofLibrary(location: string): ReservedVolume | undefined {
    return this.#libraries.get(location);
  }

  cacheDirectory(): Directory {
    return new InsistingDirectory(this.cachePath, this.cache);
  }

  addLibrary(location: string): ReservedVolume {
    const volume = this.#under(location);
    this.#libraries.set(location, volume);
    return volume;
  }

  libraryDirectory(location: string): Directory {
    return new InsistingDirectory(location, this.addLibrary(location), SMALL_WRITE_BYTES);
  }

  #under(path: string): ReservedVolume {
    const device = deviceOf(path);
    const volume = this.#byDevice.get(device) ?? new ReservedVolume(device, path);
    this.#byDevice.set(device, volume);
    return volume;
  }
}
