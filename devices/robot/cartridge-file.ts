// Reads and appends blocks in the file that stands for a cartridge.
import { randomBytes } from 'node:crypto';
import { type Directory, type DiskFile } from '../disk/directory.js';
import { totalLength } from '../disk/parts.js';
import { codeOf } from '../../base/errors.js';
import { preferHugePages } from '../../base/huge-pages.js';
import { LibraryError } from '../library.js';
import * as format from './format.js';
import { FIRST_POSITION, FRAME_BYTES, FRAMING_BYTES, type Header, SALT_BYTES } from './format.js';

export const CARTRIDGE_SUFFIX = '.tape';
const SCAN_BYTES = 1024 * 1024;
const BLOCKS_PER_TURN = 256;
/** Smaller blocks are left to the kernel's own judgement. */
const BULKY_BYTES = 2 ** 20;
const UNREADABLE = new Set(['ENOENT', 'EISDIR', 'EACCES', 'ELOOP', 'EIO']);

export interface Appended {
  readonly position: number;
  readonly lengthBytes: number;
}

function readAt(file: DiskFile, position: number, lengthBytes: number): Buffer {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  return bytes.subarray(0, file.readNow(bytes, position));
}

/** A cartridge, opened for one operation, so that each operation sees the file that has the name now. */
export class CartridgeFile {
  readonly #file: DiskFile;
  readonly #salt: Buffer;

  private constructor(
    file: DiskFile,
    readonly header: Header,
  ) {
    this.#file = file;
    this.#salt = Buffer.from(header.salt, 'hex');
  }

  /** Puts a blank cartridge in place of any of that label, in one step. The caller syncs the directory. */
  static async writeBlank(directory: Directory, fields: Omit<Header, 'salt'>): Promise<Header> {
    const header = { ...fields, salt: randomBytes(SALT_BYTES).toString('hex') };
    const bytes = Buffer.concat([format.encodeHeader(header), format.encodeEndMark(FIRST_POSITION)], FIRST_POSITION);
    const draft = `${header.label}.new`;
    directory.remove(draft);
    const file = directory.create(draft);
    try {
      await file.write([bytes], 0);
      await file.sync();
    } finally {
      file.close();
    }
    directory.rename(draft, header.label + CARTRIDGE_SUFFIX);
    return header;
  }

  /** Undefined unless the file is there and its header is whole and has this label. */
  static open(directory: Directory, label: string, access: 'read' | 'write'): CartridgeFile | undefined {
    let file: DiskFile | undefined;
    let header: Header | undefined;
    try {
      file = directory.open(label + CARTRIDGE_SUFFIX, access);
      header = format.decodeHeader(readAt(file, 0, format.HEADER_BYTES), `Cartridge ${label}`);
      return header?.label === label ? new CartridgeFile(file, header) : undefined;
    } catch (error) {
      if (UNREADABLE.has(codeOf(error) ?? '')) return undefined;
      throw error;
    } finally {
      if (header?.label !== label) file?.close();
    }
  }

  sizeBytes(): number {
    return this.#file.size();
  }

  /** Past every byte in the file, and past every block acknowledged before the file was cut short. */
  end(): number {
    const mark = format.decodeEndMark(readAt(this.#file, format.END_MARK_OFFSET, format.END_MARK_BYTES));
    return Math.max(FIRST_POSITION, this.#file.size(), mark ?? 0);
  }

  /** The payload length of the whole block at `position`, if there is one. */
  lengthAt(position: number): number | undefined {
    if (!Number.isSafeInteger(position) || position < FIRST_POSITION) return undefined;
    const frame = readAt(this.#file, position, FRAME_BYTES);
    const lengthBytes = format.decodeFrame(frame, this.#salt, position);
    if (lengthBytes === undefined) return undefined;
    return frame.equals(readAt(this.#file, position + FRAME_BYTES + lengthBytes, FRAME_BYTES))
      ? lengthBytes
      : undefined;
  }

  async read(position: number, lengthBytes: number): Promise<Buffer> {
    const payload = Buffer.allocUnsafe(lengthBytes);
    preferHugePages(payload);
    const start = position + FRAME_BYTES;
    if ((await (this.#file.readOnce?.(payload, start) ?? this.#file.read(payload, start))) === lengthBytes)
      return payload;
    throw new LibraryError('bad-block', `Cartridge ${this.header.label} ends inside the block at ${position}.`);
  }

  async positions(breathe: () => Promise<void>): Promise<number[]> {
    const positions: number[] = [];
    const sizeBytes = this.#file.size();
    for (let position = FIRST_POSITION; position < sizeBytes;) {
      const lengthBytes = this.lengthAt(position);
      if (lengthBytes === undefined) {
        position = await this.#nextWholeBlock(position + 1, breathe);
        continue;
      }
      if (positions.push(position) % BLOCKS_PER_TURN === 0) await breathe();
      position += lengthBytes + FRAMING_BYTES;
    }
    return positions;
  }

  /** Writes a block but for its closing frame, whose room it takes. */
  async append(position: number, parts: readonly Buffer[]): Promise<void> {
    const frame = format.encodeFrame(this.#salt, position, totalLength(parts));
    const sizeBytes = this.#file.size();
    try {
      const framed = [frame, ...parts, Buffer.alloc(FRAME_BYTES)];
      await (this.#file.writeOut?.(framed, position) ?? this.#file.write(framed, position));
    } catch (error) {
      this.#cutBack(sizeBytes);
      throw error;
    }
  }

  /** The closing frames follow a sync, so a block that has one has all of its payload, whatever the disk reordered. */
  async complete(blocks: readonly Appended[]): Promise<void> {
    await this.#file.sync();
    let end = format.decodeEndMark(readAt(this.#file, format.END_MARK_OFFSET, format.END_MARK_BYTES)) ?? 0;
    for (const { position, lengthBytes } of blocks) {
      this.#file.writeNow(
        [format.encodeFrame(this.#salt, position, lengthBytes)],
        position + FRAME_BYTES + lengthBytes,
      );
      end = Math.max(end, position + lengthBytes + FRAMING_BYTES);
    }
    this.#file.writeNow([format.encodeEndMark(end)], format.END_MARK_OFFSET);
    await this.#file.sync();
  }

  /** Keeps blocks that were flushed from pushing the store's own data out of the page cache. */
  async uncache(blocks: readonly Appended[]): Promise<void> {
    const bulky = blocks.filter(({ lengthBytes }) => lengthBytes >= BULKY_BYTES);
    const start = Math.min(...bulky.map(({ position }) => position));
    const end = Math.max(...bulky.map(({ position, lengthBytes }) => position + lengthBytes));
    if (bulky.length > 0) await this.#file.uncache?.(start, end - start);
  }

  /** Whether the file still has the start of this block, and is long enough for the rest. */
  hasBegun({ position, lengthBytes }: Appended): boolean {
    const found = format.decodeFrame(readAt(this.#file, position, FRAME_BYTES), this.#salt, position);
    return found === lengthBytes && this.#file.size() >= position + lengthBytes + FRAMING_BYTES;
  }

  close(): void {
    this.#file.close();
  }

  #cutBack(sizeBytes: number): void {
    try {
      this.#file.truncate(sizeBytes);
    } catch {
      // What stays is a torn block, which readers pass over. The failure of the write is the one to report.
    }
  }

  async #nextWholeBlock(from: number, breathe: () => Promise<void>): Promise<number> {
    const buffer = Buffer.allocUnsafe(SCAN_BYTES);
    for (let start = from; ; start += SCAN_BYTES - SALT_BYTES) {
      const window = buffer.subarray(0, await this.#file.read(buffer, start));
      for (let at = window.indexOf(this.#salt); at >= 0; at = window.indexOf(this.#salt, at + 1)) {
        if (this.lengthAt(start + at) !== undefined) return start + at;
      }
      if (window.length < SCAN_BYTES) return Infinity;
      await breathe();
    }
  }
}
