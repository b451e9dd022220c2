// Bytes that are mostly zeros, kept without those. With it a test can write 100 GB of nearly nothing, and read it back.
import type { DiskFile } from '../../devices/disk/directory.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';

const ZEROS = Buffer.alloc(2 ** 18);
const GAP = ZEROS.subarray(0, 256);

/** To within the length of `GAP`. */
function endOfZeros(bytes: Buffer, from: number): number {
  let at = from;
  for (let step = ZEROS.length; step >= GAP.length && at < bytes.length;) {
    const end = Math.min(at + step, bytes.length);
    if (bytes.compare(ZEROS, 0, end - at, at, end) === 0) at = end;
    else step /= 4;
  }
  return at;
}

export class SparseBytes {
  readonly length: number;
  readonly #runs: [offset: number, bytes: Buffer][] = [];

  constructor(bytes: Buffer) {
    this.length = bytes.length;
    for (let at = 0; at < bytes.length;) {
      const gap = bytes.indexOf(GAP, at);
      const end = gap < 0 ? bytes.length : gap;
      if (end > at) this.#runs.push([at, Buffer.from(bytes.subarray(at, end))]);
      at = endOfZeros(bytes, end);
    }
  }

  /** Lays itself over `target`, beginning at `position`, which may be negative. */
  copyTo(target: Buffer, position: number): void {
    if (position >= target.length || position + this.length <= 0) return;
    target.fill(0, Math.max(0, position), Math.min(target.length, position + this.length));
    for (const [offset, run] of this.#runs) {
      const at = position + offset;
      if (at < target.length && at + run.length > 0) run.copy(target, Math.max(0, at), Math.max(0, -at));
    }
  }

  bytes(): Buffer {
    const bytes = Buffer.allocUnsafe(this.length);
    this.copyTo(bytes, 0);
    return bytes;
  }
}

/** A directory in memory for files that are neither renamed nor cut, such as a cache's. */
export class SparseDirectory extends MemoryDirectory {
  readonly #writes = new Map<string, [position: number, bytes: SparseBytes][]>();

  override create(name: string): DiskFile {
    this.#writes.set(name, []);
    return this.#sparse(name, super.create(name));
  }

  override open(name: string, access?: 'read' | 'write'): DiskFile {
    return this.#sparse(name, super.open(name, access));
  }

  /** `file` keeps only the size. */
  #sparse(name: string, file: DiskFile): DiskFile {
    const writes = this.#writes.get(name)!;
    const readNow = (into: Buffer, position: number) => {
      const target = into.subarray(0, Math.max(0, file.size() - position));
      for (const [at, bytes] of writes) bytes.copyTo(target, at - position);
      return target.length;
    };
    const writeNow = (parts: readonly Buffer[], position: number) => {
      for (const part of parts) {
        writes.push([position, new SparseBytes(part)]);
        position += part.length;
      }
      file.truncate(Math.max(position, file.size()));
    };
    const read: DiskFile['read'] = async (...given) => readNow(...given);
    const write: DiskFile['write'] = async (...given) => writeNow(...given);
    return Object.assign(file, { readNow, writeNow, read, write });
  }
}
