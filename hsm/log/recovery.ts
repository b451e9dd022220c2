// Reads the log beyond the catalog, after a crash or a clean stop alike.
import { firstOf, lastOf } from '../../base/assert.js';
import type { Directory } from '../../devices/disk/directory.js';
import { blocksMatch } from '../checksum.js';
import { cutTail } from '../gate/torn-tail.js';
import { hsmShapes } from '../ops.js';
import { decodeFrame, intactFrames, refuseNewerLogFile, LOG_HEADER_BYTES, logFileId, logFileName } from './frame.js';
import { opsNamed } from './op.js';
import { opsOf, type LogRecord, type OpTable } from './record.js';
import type { FrameSpan, Recovery } from './recovered.js';
import type { LogPosition } from './writer.js';

export interface LogSource {
  readonly directory: Directory;
  readonly store: string;
  readonly ops: OpTable;
}

export function readLogFile(directory: Directory, id: number): Buffer {
  const file = directory.open(logFileName(id));
  try {
    const bytes = Buffer.allocUnsafe(file.size());
    const whole = bytes.subarray(0, file.readNow(bytes, 0));
    refuseNewerLogFile(whole, logFileName(id));
    return whole;
  } finally {
    file.close();
  }
}

export function dataIsIntact(bytes: Buffer, records: readonly LogRecord[]): boolean {
  for (const { offset, length, sums } of opsNamed(hsmShapes, 'place', records.flatMap(opsOf))) {
    if (!blocksMatch(bytes.subarray(offset, offset + length), 0, sums)) return false;
  }
  return true;
}

/** Applies the longest intact run of frames from `from` on. It changes no file. */
export function rollForward(source: LogSource, from: LogPosition, apply: (record: LogRecord) => void): Recovery {
  const { directory, store, ops } = source;
  const ids = directory
    .list()
    .map((name) => logFileId(name) ?? -1)
    .filter((id) => id >= from.file)
    .sort((a, b) => a - b);

  let lastSynced: number | undefined;
  const wasSynced = (sequence: number): boolean => {
    if (lastSynced === undefined) {
      lastSynced = 0;
      for (const file of ids) {
        for (const frame of intactFrames(readLogFile(directory, file), { store, file, offset: 0 })) {
          lastSynced = Math.max(lastSynced, frame.syncedSequence);
        }
      }
    }
    return sequence <= lastSynced;
  };

  let { sequence } = from;
  let count = 0;
  let firstBreak: 'unreadable' | 'skip' | undefined;
  const stranded: number[] = [];
  const replayed: number[] = [];
  const spans: FrameSpan[] = [];
  let syncedSequence = 0;
  for (const file of ids) {
    const bytes = readLogFile(directory, file);
    const resumed = file === from.file && from.offset > 0;
    const first = sequence;
    let offset = resumed ? from.offset : LOG_HEADER_BYTES;
    for (;;) {
      const frame = decodeFrame(bytes, { store, file, offset });
      if (frame?.sequence !== sequence) break;
      const records = ops.decode(frame.records);
      // Bad data in a frame that was synced is damage to those slices alone, and reading them will report it.
      if (!dataIsIntact(bytes, records) && !wasSynced(sequence)) break;
      for (const record of records) apply(record);
      count += records.length;
      spans.push({ sequence, file, start: offset === LOG_HEADER_BYTES ? 0 : offset, end: frame.end });
      syncedSequence = frame.syncedSequence;
      offset = frame.end;
      sequence++;
    }
    const inUse = resumed || sequence > first;
    if (inUse) replayed.push(file);
    if (offset >= bytes.length) continue;
    const here = { store, file, offset };
    if (sequence > first) firstBreak = undefined;
    firstBreak ??= (decodeFrame(bytes, here)?.sequence ?? 0) > sequence ? 'skip' : 'unreadable';
    if (inUse && !intactFrames(bytes, here).next().done) stranded.push(file);
  }

  const damaged = firstBreak !== undefined && wasSynced(sequence);
  return {
    from: { ...from },
    next: { file: Math.max(from.file, ...ids) + 1, offset: 0, sequence },
    records: count,
    unsynced: spans.filter((span) => span.sequence > syncedSequence),
    abandoned: ids.filter((id) => !replayed.includes(id)),
    stranded,
    gap: damaged && firstBreak === 'skip',
    damage: damaged ? `frame ${sequence} of the log was synced but cannot be read` : undefined,
  };
}

/** Makes a recovery's outcome durable, which must happen before the catalog records it. */
export function settleLog(directory: Directory, recovery: Recovery): void {
  // Unless the machine went down, these frames may exist only in the page cache. A sync alone is not enough: after a
  // failed write-back Linux keeps the pages but counts them as clean.
  for (const id of new Set(recovery.unsynced.map(({ file }) => file))) {
    const spans = recovery.unsynced.filter(({ file }) => file === id);
    const { start } = firstOf(spans);
    const file = directory.open(logFileName(id), 'write');
    try {
      const bytes = Buffer.allocUnsafe(lastOf(spans).end - start);
      file.writeNow([bytes.subarray(0, file.readNow(bytes, start))], start);
      file.syncNow();
    } finally {
      file.close();
    }
  }
  cutTail(directory, recovery);
  directory.syncNow();
}
