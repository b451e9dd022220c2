// Finds out which blocks a tape holds and where its data really ends, whatever crash came before.
import { isFault } from '../../library-errors.js';
import { isTrouble } from '../commands/trouble.js';
import { decodeIndex } from './block-index.js';
import { LABEL_RECORDS } from './label.js';
import type { TapeReader } from './reader.js';
import { endOf, pieceOf, RECORD_BYTES, recordCount, tapeBytes, type Header } from './record.js';

export interface Contents {
  /** Of the blocks that were flushed. */
  readonly positions: number[];
  /** The position of the last index, or 0. */
  index: number;
  /** All those blocks lie before it. 0 if there are none. */
  end: number;
  /** The tape that they take, with all between them. 0 if there are none. */
  usedBytes: number;
  /** As `usedBytes`, with what follows them. */
  spentBytes: number;
  /** The number of the next record. Undefined if the data does not end with one of Varve's, so that none may be added. */
  next: number | undefined;
}

/** More than the records of the largest block. */
const MOST_STRANGE_RECORDS = 4200;
/** A drive may try for minutes on each. */
const MOST_UNREADABLE_RECORDS = 8;

export function emptyContents(next: number | undefined): Contents {
  return { positions: [], index: 0, end: 0, usedBytes: 0, spentBytes: 0, next };
}

interface Tail {
  /** The last record whose header can be read. */
  readonly last: Header;
  /** The number that follows the very last record. */
  readonly next: number;
  /** Whether the drive's end mark is there. A power cut leaves none. */
  readonly marked: boolean;
}

/** Undefined if the data does not end with a record of this tape's own. */
export async function findTail(reader: TapeReader): Promise<Tail | undefined> {
  const { drive } = reader;
  try {
    const marked = await drive.toEnd();
    const told = await drive.tell();
    for (let steps = 1; steps <= MOST_STRANGE_RECORDS; steps++) {
      await drive.space(steps === 1 ? -1 : -2);
      const { met, header } = await reader.probe();
      if (header) {
        const next = header.number + steps;
        if (next !== (told ?? next)) return undefined;
        drive.position = header.number + 1;
        return { last: header, next, marked };
      }
      // A drive that tells its position also hands over the start of a long record, so this one is a stranger's.
      if (met !== 'other-length' || told !== undefined) return undefined;
    }
  } catch (error) {
    if (!isTrouble(error, 'medium', 'end-of-data', 'no-end-mark')) throw error;
  }
  return undefined;
}

async function fromIndex(reader: TapeReader, index: number): Promise<Contents | undefined> {
  if (index === 0) return emptyContents(undefined);
  try {
    const { header, bytes } = await reader.block('index', index);
    const { positions, spentBytes = 0 } = decodeIndex(bytes, index) ?? {};
    const usedBytes = spentBytes + tapeBytes(bytes.length);
    return positions && { positions, index, end: endOf(header), usedBytes, spentBytes: usedBytes, next: undefined };
  } catch (error) {
    if (isFault(error, 'bad-block')) return undefined;
    throw error;
  }
}

async function isWhole(reader: TapeReader, lead: Header): Promise<boolean> {
  const last = recordCount(lead.lengthBytes) - 1;
  if (last === 0) return true;
  const { header } = await reader.probe(lead.start + last, pieceOf(lead.lengthBytes, last).recordBytes);
  return header?.start === lead.start;
}

/** Goes from block to block, and adds each whole one. It cannot tell which of them were flushed. */
async function walk(reader: TapeReader, contents: Contents): Promise<void> {
  let [strange, unreadable] = [0, 0];
  for (let at = Math.max(1, contents.end); strange < MOST_STRANGE_RECORDS && unreadable < MOST_UNREADABLE_RECORDS;) {
    const { met, header } = await reader.probe(at);
    if (met === 'end') return;
    unreadable = met === 'unreadable' ? unreadable + 1 : 0;
    strange = header ? 0 : strange + 1;
    if (header?.start !== at || !(await isWhole(reader, header))) {
      at++;
      continue;
    }
    if (header.kind === 'data') contents.positions.push(at);
    if (header.kind === 'index') contents.index = at;
    at = endOf(header);
    if (contents.positions.length === 0) continue;
    contents.end = at;
    contents.usedBytes += tapeBytes(header.lengthBytes);
  }
}

/** What is `known` from an earlier flush spares a damaged tape the walk from its start. */
export async function survey(reader: TapeReader, known?: Pick<Contents, 'index' | 'end'>): Promise<Contents> {
  const tail = await findTail(reader);
  const last = tail?.last;
  const index = last?.kind === 'index' && endOf(last) === tail?.next ? last.start : last?.index;
  let contents = index === undefined ? undefined : await fromIndex(reader, index);
  if (!contents) {
    for (const earlier of new Set([last?.index ?? 0, known?.index ?? 0])) {
      if (earlier !== 0 && earlier !== index) contents ??= await fromIndex(reader, earlier);
    }
    contents ??= emptyContents(undefined);
    await walk(reader, contents);
    // Later records must go on naming the damaged index, or an earlier one would hide the blocks between the two.
    contents.index = index ?? contents.index;
    if (index !== undefined && contents.positions.length > 0) contents.end = Math.max(contents.end, index + 1);
  }
  const leftovers = Math.max(0, (tail?.next ?? 0) - Math.max(LABEL_RECORDS, contents.end));
  // Flushed blocks may lie behind the place where the drive lost its way, and another drive may yet read them.
  const isTrueEnd = tail && (tail.marked || tail.next >= (known?.end ?? 0));
  const spentBytes = contents.usedBytes + leftovers * RECORD_BYTES;
  return { ...contents, spentBytes, next: isTrueEnd ? tail.next : undefined };
}
