// Keeps account of the log files.
import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Directory, DiskFile } from '../../devices/disk/directory.js';
import { BLOCK_BYTES } from '../checksum.js';
import { CoveredMark } from '../gate/torn-tail.js';
import { logFileId, logFileName } from '../log/frame.js';
import type { LogPosition } from '../log/writer.js';

/** The account of one log file. */
export interface CacheFile {
  readonly id: number;
  size: number;
  /** What its slices would take if they were written again. */
  live: number;
  /** Bytes of slices that are not in the archive. */
  unarchived: number;
  /** When it was last written or read, as a count of such events. */
  touched: number;
  /** Whether any of it was read twice since it was written. */
  reused: boolean;
}

const SLICE_OVERHEAD_BYTES = 48;

/** A slice with its checksums and record. Without these, a log file of tiny slices would always look worth cleaning. */
export function footprint(length: number): number {
  return length + 4 * Math.ceil(length / BLOCK_BYTES) + SLICE_OVERHEAD_BYTES;
}

/** The log files in the cache directory: their space accounts and open handles. */
export class CacheFiles {
  usedBytes = 0;
  liveBytes = 0;
  unarchivedBytes = 0;
  readonly #files = new Map<number, CacheFile>();
  readonly #changed = new Set<CacheFile>();
  readonly #handles = new LRUCache<number, DiskFile>({ max: 256, dispose: (handle) => handle.close() });
  readonly #mark: CoveredMark;
  #events = 0;

  constructor(
    private readonly catalog: Catalog,
    private readonly directory: Directory,
  ) {
    this.#mark = new CoveredMark(directory);
    for (const row of catalog.tuples<[number, number, number, number]>('SELECT * FROM cache_files ORDER BY id')) {
      const [id, size, live, unarchived] = row;
      this.#files.set(id, { id, size, live, unarchived, touched: this.#events++, reused: false });
      this.usedBytes += size;
      this.liveBytes += live;
      this.unarchivedBytes += unarchived;
    }
  }

  all(): CacheFile[] {
    return [...this.#files.values()];
  }

  find(id: number): CacheFile | undefined {
    return this.#files.get(id);
  }

  /** How many writes and reads ago the file was last touched. */
  age(file: CacheFile): number {
    return this.#events - file.touched;
  }

  /** Takes sizes from the directory. Returns the log files that are missing or shorter than recorded. */
  survey(): CacheFile[] {
    const onDisk = this.directory.list().flatMap((name) => logFileId(name) ?? []);
    return [...new Set([...this.#files.keys(), ...onDisk])].flatMap((id) => {
      const size = this.directory.sizeOf(logFileName(id)) ?? 0;
      const file = this.#file(id);
      const short = size < file.size || size === 0;
      if (size !== file.size) this.resize(id, size);
      return short ? [file] : [];
    });
  }

  resize(id: number, size: number): void {
    const file = this.#file(id);
    this.usedBytes += size - file.size;
    file.size = size;
    this.#changed.add(file);
  }

  /** Counts a slice in (1) or out (-1) of a log file's live and unarchived bytes. */
  account(id: number, length: number, live: number, unarchived: number): void {
    const file = this.#file(id);
    file.live += live * footprint(length);
    file.unarchived += unarchived * length;
    this.liveBytes += live * footprint(length);
    this.unarchivedBytes += unarchived * length;
    this.#changed.add(file);
  }

  touch(id: number, reused: boolean): void {
    const file = this.#file(id);
    file.touched = this.#events++;
    file.reused ||= reused;
  }

  /** Valid until the next call. */
  handle(id: number): DiskFile {
    let handle = this.#handles.get(id);
    if (!handle) this.#handles.set(id, (handle = this.open(id)));
    return handle;
  }

  /** A handle of one's own, for a read that outlasts the present turn. */
  open(id: number): DiskFile {
    return this.directory.open(logFileName(id));
  }

  /** Deletes the empty log files before the open one. Safe only when the catalog on disk equals the present state. */
  removeEmpty(covered: LogPosition, lastRecordUs: number): void {
    for (const file of this.#files.values()) {
      if (file.live > 0 || file.id >= covered.file) continue;
      this.#mark.advance({ sequence: covered.sequence, lastRecordUs });
      this.#handles.delete(file.id);
      this.directory.remove(logFileName(file.id));
      this.#files.delete(file.id);
      this.#changed.delete(file);
      this.usedBytes -= file.size;
    }
  }

  save(): void {
    for (const { id, size, live, unarchived } of this.#changed) {
      if (live === 0) this.catalog.run('DELETE FROM cache_files WHERE id = ?', id);
      else
        this.catalog.run(
          'REPLACE INTO cache_files (id, size, live, unarchived) VALUES (?, ?, ?, ?)',
          id,
          size,
          live,
          unarchived,
        );
    }
    this.#changed.clear();
  }

  close(): void {
    this.#handles.clear();
  }

  #file(id: number): CacheFile {
    let file = this.#files.get(id);
    if (!file) {
      file = { id, size: 0, live: 0, unarchived: 0, touched: this.#events++, reused: false };
      this.#files.set(id, file);
    }
    return file;
  }
}
