// What a store still knows of its own changes when its catalog cannot be used: the log, and any rows that can be read.
import { Corruption } from '../../base/errors.js';
import { isCatalogDamage, type Catalog, type SqlValue } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { shippedShapes } from '../archive/metadata/shipped.js';
import { CoveredMark } from '../gate/torn-tail.js';
import { intactFrames, logFileId, logFileName, storeOfLogFile, type Frame } from '../log/frame.js';
import { followsShapes } from '../log/journal.js';
import { opsNamed, readOp } from '../log/op.js';
import { opsOf, type LogRecord, type OpTable } from '../log/record.js';
import { dataIsIntact, readLogFile } from '../log/recovery.js';
import { toStoredPosition, type LogPosition } from '../log/writer.js';
import { hsmShapes } from '../ops.js';
import { Variables } from '../variables.js';

/** A record, with the time of the one before it if that is known. */
export interface Step {
  readonly record: LogRecord;
  readonly followsUs: number | undefined;
}

/** Where a slice was once put in the cache. */
export interface Whereabouts {
  readonly slice: number;
  readonly file: number;
  readonly offset: number;
  readonly length: number;
  readonly sums: Buffer;
}

/** The frames of a log file that are part of the log: those from `first` up to, but not including, `end`. */
interface Span {
  readonly file: number;
  readonly first: number;
  end: number;
}

/** Rows until the damage is met. */
function* readable<Row extends readonly SqlValue[]>(catalog: Catalog | undefined, sql: string, ...params: SqlValue[]) {
  try {
    if (catalog) yield* catalog.iterate<Row>(sql, ...params);
  } catch (error) {
    if (!isCatalogDamage(error)) throw error;
  }
}

export class Remains {
  /** Undefined if nothing is left to tell by. */
  readonly store: string | undefined;
  /** Beyond all that the store has written. */
  readonly next: LogPosition;
  readonly #files: number[];
  readonly #spans: Span[] = [];
  /** For some frames, the time of the last record before them. */
  readonly #anchors = new Map([[1, 0]]);
  /** Every frame up to this one was durable. */
  #synced = 0;

  constructor(
    private readonly directory: Directory,
    private readonly catalog: Catalog | undefined,
  ) {
    this.#files = directory
      .list()
      .flatMap((name) => logFileId(name) ?? [])
      .sort((a, b) => a - b);
    const [named] = [...readable<[string]>(catalog, 'SELECT store FROM identity')];
    this.store = this.#storeOfLog() ?? named?.[0];

    const covered = { sequence: this.#counter('sequence'), lastRecordUs: this.#counter('lastRecordUs', 'counters') };
    for (const { sequence, lastRecordUs } of [covered, CoveredMark.read(directory)]) {
      if (sequence && lastRecordUs !== undefined) this.#anchors.set(sequence, lastRecordUs);
      this.#synced = Math.max(this.#synced, (sequence ?? 0) - 1);
    }
    this.#findSpans();
    this.next = {
      file: Math.max(this.#files.at(-1) ?? 0, this.#counter('segment') ?? 0) + 1,
      offset: 0,
      sequence: Math.max(this.#synced + 1, this.#spans.at(-1)?.end ?? 0),
    };
  }

  /** A killed daemon leaves frames that were never synced, and a new catalog will count on their data. */
  makeDurable(): void {
    for (const id of this.#files) {
      const file = this.directory.open(logFileName(id));
      try {
        file.syncNow();
      } finally {
        file.close();
      }
    }
    this.directory.syncNow();
  }

  /** The time of the store's last record, as far as a catalog had covered it. */
  get coveredUs(): number {
    return Math.max(...this.#anchors.values());
  }

  /** Makes an empty catalog begin its log beyond the old one, so that the log files of both fit in one cache. */
  continueIn(catalog: Catalog): void {
    new Variables(catalog, 'local_counters', toStoredPosition(this.next)).save();
  }

  /** The time of the last record that the store is known to have sent to the archive. */
  shippedUs(ops: OpTable): number {
    let throughUs = this.#counter('shippedThrough') ?? 0;
    for (const { records } of this.#frames(ops)) {
      for (const { through } of opsNamed(shippedShapes, 'shipped', records.flatMap(opsOf))) {
        throughUs = Math.max(throughUs, through);
      }
    }
    return throughUs;
  }

  /** The two sources of records, each in order. Rows that had no checksums are the worse one, and come last. */
  sources(ops: OpTable): Generator<Step>[] {
    const sources = [this.#outbox(ops), this.#log(ops)];
    return this.catalog?.checked ? sources : sources.reverse();
  }

  /** For each log file, the latest first: its bytes, and all that was ever put in it. */
  *places(ops: OpTable): Generator<{ bytes: Buffer; places: Whereabouts[] }> {
    for (const file of this.#files.toReversed()) {
      const bytes = readLogFile(this.directory, file);
      const places = new Map<number, Whereabouts>();
      const sql = 'SELECT slice, offset, length, sums FROM cached WHERE file = ?';
      for (const [slice, offset, length, sums] of readable<[number, number, number, Buffer]>(this.catalog, sql, file)) {
        places.set(slice, { slice, file, offset, length, sums });
      }
      for (const frame of this.#framesIn(file, bytes)) {
        const inFrame = ops.decode(frame.records).flatMap(opsOf);
        for (const { id: slice, offset, length, sums } of opsNamed(hsmShapes, 'place', inFrame)) {
          places.set(slice, { slice, file, offset, length, sums: Buffer.from(sums) });
        }
      }
      yield { bytes, places: [...places.values()] };
    }
  }

  #counter(name: string, table = 'local_counters'): number | undefined {
    const [row] = [...readable<[number]>(this.catalog, `SELECT value FROM ${table} WHERE name = ?`, name)];
    return row?.[0];
  }

  #storeOfLog(): string | undefined {
    for (const file of this.#files.toReversed()) {
      const store = storeOfLogFile(readLogFile(this.directory, file));
      if (store) return store;
    }
    return undefined;
  }

  #framesIn(file: number, bytes: Buffer): Iterable<Frame> {
    return this.store === undefined ? [] : intactFrames(bytes, { store: this.store, file, offset: 0 });
  }

  // Recovery leaves a torn tail where it is, and gives its numbers out again in the next log file.
  #findSpans(): void {
    for (const file of this.#files) {
      let span: Span | undefined;
      for (const { sequence, syncedSequence } of this.#framesIn(file, readLogFile(this.directory, file))) {
        (span ??= { file, first: sequence, end: 0 }).end = sequence + 1;
        this.#synced = Math.max(this.#synced, syncedSequence);
      }
      if (!span) continue;
      for (const earlier of this.#spans) earlier.end = Math.min(earlier.end, span.first);
      this.#spans.push(span);
    }
  }

  /** It ends where recovery would: at the first frame that is neither whole nor known to have been durable. */
  *#frames(ops: OpTable): Generator<{ sequence: number; records: LogRecord[] }> {
    let expected = 1;
    for (const { file, end } of this.#spans) {
      const bytes = readLogFile(this.directory, file);
      for (const { sequence, records: encoded } of this.#framesIn(file, bytes)) {
        if (sequence >= end) break;
        const records = ops.decode(encoded);
        if (sequence > Math.max(expected, this.#synced + 1)) return;
        if (sequence > this.#synced && !dataIsIntact(bytes, records)) return;
        expected = sequence + 1;
        yield { sequence, records };
      }
    }
  }

  *#log(ops: OpTable): Generator<Step> {
    let followsUs: number | undefined;
    let expected = 0;
    for (const { sequence, records } of this.#frames(ops)) {
      if (sequence !== expected) followsUs = undefined;
      followsUs ??= this.#anchors.get(sequence);
      expected = sequence + 1;
      for (const record of records) {
        const [timeUs, , [op]] = record;
        const follows = op && readOp(followsShapes, op);
        if (follows) followsUs = follows.timeUs;
        if (timeUs === 0) continue;
        yield { record, followsUs };
        followsUs = timeUs;
      }
    }
  }

  *#outbox(ops: OpTable): Generator<Step> {
    const rows = (order: string): [id: number, throughUs: number][] => [
      ...readable<[number, number]>(this.catalog, `SELECT id, through FROM outbox ORDER BY id ${order}`),
    ];
    // Damage in the middle leaves both ends.
    const start = rows('ASC');
    const ends = new Map([...start, ...rows('DESC').reverse()]);
    const [shippedUs, droppedUs] = [this.#counter('shippedThrough'), this.#counter('outboxDroppedThrough')];
    const startUs = shippedUs === undefined || droppedUs === undefined ? undefined : Math.max(shippedUs, droppedUs);
    for (const [id, throughUs] of ends) {
      // The records of the last batches stay in the outbox for a while.
      if (throughUs <= (shippedUs ?? 0)) continue;
      let followsUs = id === start[0]?.[0] ? startUs : ends.get(id - 1);
      for (const record of this.#row(ops, id)) {
        yield { record, followsUs };
        [followsUs] = record;
      }
    }
  }

  #row(ops: OpTable, id: number): LogRecord[] {
    const [row] = [...readable<[Buffer]>(this.catalog, 'SELECT records FROM outbox WHERE id = ?', id)];
    try {
      return row ? ops.decode(row[0]) : [];
    } catch (error) {
      if (!(error instanceof Corruption)) throw error;
      return [];
    }
  }
}
