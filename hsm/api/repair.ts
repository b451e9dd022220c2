// Carries a catalog that came from the archive on to the present, with what remains of the store's own.
import type { Directory } from '../../devices/disk/directory.js';
import type { Basis } from '../basis.js';
import { blocksMatch, runningSums, wholeSum } from '../checksum.js';
import { logFileName } from '../log/frame.js';
import type { LogRecord } from '../log/record.js';
import type { HsmOp } from '../ops.js';
import type { Remains, Whereabouts } from '../repair/remains.js';
import { adoptCache, applyOwn, ownRecords, resume, type Resumed } from '../repair/resume.js';

export class Repair {
  readonly #basis: Basis;
  readonly #remains: Remains;

  constructor(basis: Basis, remains: Remains) {
    this.#basis = basis;
    this.#remains = remains;
  }

  /** The last record that the old catalog is known to have sent to the archive, or 0. */
  shippedUs(): number {
    return this.#remains.shippedUs(this.#basis.journal.ops);
  }

  /** Applies the store's own records, as far as each follows the one before. */
  resume(): Promise<Resumed> {
    return resume(this.#basis, this.#remains);
  }

  /** Enters in the catalog every slice that the cache holds. Returns the whole ones that it knows nothing of. */
  adoptCache(): Promise<Map<number, Whereabouts>> {
    return adoptCache(this.#basis, this.#remains);
  }

  /** The store's own records that are later than a time. */
  *recordsAfter(timeUs: number): Generator<LogRecord> {
    for (const { record } of ownRecords(this.#basis, this.#remains, timeUs)) yield record;
  }

  /** Applies a record as one of the store's own, which the archive has yet to get. */
  apply(record: LogRecord): void {
    applyOwn(this.#basis, record);
  }

  /** Copies a stray into a new slice, made at `timeUs`. Returns its id, unless the bytes are damaged. */
  copyStray(cache: Directory, place: Whereabouts, timeUs: number): number | undefined {
    const { journal, slices } = this.#basis;
    const bytes = Buffer.alloc(place.length);
    const file = cache.open(logFileName(place.file));
    try {
      file.readNow(bytes, place.offset);
    } finally {
      file.close();
    }
    if (!blocksMatch(bytes, 0, place.sums)) return undefined;
    const [id, sums] = [slices.nextId, runningSums(bytes)];
    journal.commitData(bytes, (at, offset): HsmOp[] => [['place', id, at, offset, bytes.length, sums, 1]], false);
    this.apply([timeUs, 0, [['slice', id, bytes.length, wholeSum(sums)] satisfies HsmOp]]);
    return id;
  }
}
