// A real directory whose writes draw on the reserve of its disk when that is full.
import { RealDirectory, type DiskFile } from '../disk/directory.js';
import { totalLength } from '../disk/parts.js';
import { isFullDisk, type Volume } from './volume.js';

export class InsistingDirectory extends RealDirectory {
  /** A write of more than `mostBytes` fails as it would without a reserve. */
  constructor(
    path: string,
    private readonly volume: Volume,
    private readonly mostBytes = Infinity,
  ) {
    super(path);
  }

  override create(name: string): DiskFile {
    return this.#insisting(this.volume.insist(() => super.create(name)));
  }

  override open(name: string, access: 'read' | 'write' = 'read'): DiskFile {
    const file = super.open(name, access);
    return access === 'write' ? this.#insisting(file) : file;
  }

  override rename(from: string, to: string): void {
    this.volume.insist(() => super.rename(from, to));
  }

  #insisting(file: DiskFile): DiskFile {
    const again = (error: unknown, parts: readonly Buffer[], position: number): void => {
      if (!isFullDisk(error) || totalLength(parts) > this.mostBytes) throw error;
      this.volume.insist(() => file.writeNow(parts, position));
    };
    return {
      size: () => file.size(),
      read: (into, position) => file.read(into, position),
      readNow: (into, position) => file.readNow(into, position),
      readOnce: file.readOnce?.bind(file),
      prefetch: (position, length) => file.prefetch(position, length),
      write: (parts, position) => file.write(parts, position).catch((error: unknown) => again(error, parts, position)),
      writeNow(parts, position) {
        try {
          file.writeNow(parts, position);
        } catch (error) {
          again(error, parts, position);
        }
      },
      writeOut: (parts, position) =>
        (file.writeOut ?? file.write)
          .call(file, parts, position)
          .catch((error: unknown) => again(error, parts, position)),
      uncache: file.uncache?.bind(file),
      truncate: (size) => file.truncate(size),
      sync: () => file.sync(),
      syncNow: () => file.syncNow(),
      close: () => file.close(),
    };
  }
}
