// The commands that Varve sends (SPC, SSC and SMC), each with its own time-out.
import type { ScsiCommand } from '../transport.js';

export interface Command extends ScsiCommand {
  /** Completes "The drive could not ...". */
  readonly purpose: string;
}

const MINUTE = 60_000;
/**
 * A command that runs out of time gets the device reset, so each lies above the worst case of an LTO drive, with all its
 * retries. Moving may need a search of the whole tape, and a new LTO-9 cartridge is calibrated at its first load.
 */
export const TIMEOUT_MS = {
  question: 2 * MINUTE,
  transfer: 45 * MINUTE,
  rewind: 30 * MINUTE,
  search: 18 * 60 * MINUTE,
  load: 180 * MINUTE,
  changer: 30 * MINUTE,
} as const;

const BUFFERED = 0x10;
const NO_DATA = Buffer.alloc(0);
export const SPACE_MOST_RECORDS = 2 ** 23 - 1;

/** A number of `bytes` bytes, the highest first. A negative one is in two's complement. */
function field(value: number, bytes: number): number[] {
  return Array.from({ length: bytes }, (_, index) => (value >> (8 * (bytes - 1 - index))) & 0xff);
}

function act(purpose: string, timeoutMs: number, cdb: number[]): Command {
  return { purpose, timeoutMs, cdb: Buffer.from(cdb), direction: 'none', data: NO_DATA };
}

function ask(purpose: string, bytes: number, cdb: (bytes: number) => number[]): Command {
  return { ...act(purpose, TIMEOUT_MS.question, cdb(bytes)), direction: 'in', data: Buffer.alloc(bytes) };
}

export const testUnitReady = (): Command => act('get ready', TIMEOUT_MS.question, [0x00, 0, 0, 0, 0, 0]);

export const inquiry = (): Command => ask('say what it is', 96, (bytes) => [0x12, 0, 0, 0, bytes, 0]);

export const serialNumber = (): Command => ask('give its serial number', 252, (bytes) => [0x12, 1, 0x80, 0, bytes, 0]);

export const modeSense = (page: number, subpage = 0): Command =>
  ask('report its settings', 252, (bytes) => [0x1a, 0, page, subpage, bytes, 0]);

/** Buffered writes of records of any length, at the density that the drive has. */
export function selectStreaming(): Command {
  const unchangedDensity = 0x7f;
  return modeSelect(Buffer.from([0, 0, BUFFERED, 8, unchangedDensity, 0, 0, 0, 0, 0, 0, 0]));
}

export function selectPage(page: Buffer): Command {
  return modeSelect(Buffer.concat([Buffer.from([0, 0, BUFFERED, 0]), page]));
}

function modeSelect(data: Buffer): Command {
  const cdb = [0x15, 0x10, 0, 0, data.length, 0];
  return { ...act('change its settings', TIMEOUT_MS.question, cdb), direction: 'out', data };
}

export const reserve = (): Command => act('be reserved', TIMEOUT_MS.question, [0x16, 0, 0, 0, 0, 0]);

export const release = (): Command => act('be released', TIMEOUT_MS.question, [0x17, 0, 0, 0, 0, 0]);

export const preventRemoval = (prevent: boolean): Command =>
  act('lock or unlock its cartridge', TIMEOUT_MS.question, [0x1e, 0, 0, 0, Number(prevent), 0]);

export const load = (): Command => act('load its cartridge', TIMEOUT_MS.load, [0x1b, 0, 0, 0, 1, 0]);

export const unload = (): Command => act('eject its cartridge', TIMEOUT_MS.load, [0x1b, 0, 0, 0, 0, 0]);

export const rewind = (): Command => act('rewind', TIMEOUT_MS.rewind, [0x01, 0, 0, 0, 0, 0]);

export function read(data: Buffer): Command {
  return { ...act('read', TIMEOUT_MS.transfer, [0x08, 0, ...field(data.length, 3), 0]), direction: 'in', data };
}

export function write(data: Buffer): Command {
  return { ...act('write', TIMEOUT_MS.transfer, [0x0a, 0, ...field(data.length, 3), 0]), direction: 'out', data };
}

/** WRITE FILEMARKS with a count of 0 writes none, and returns once the drive's buffer is on tape. */
export const synchronize = (): Command => act('finish writing', TIMEOUT_MS.transfer, [0x10, 0, 0, 0, 0, 0]);

export const spaceRecords = (count: number): Command =>
  act('move along the tape', TIMEOUT_MS.search, [0x11, 0, ...field(count, 3), 0]);

export const spaceToEnd = (): Command => act('find the end of the data', TIMEOUT_MS.search, [0x11, 3, 0, 0, 0, 0]);

export const locate = (record: number): Command =>
  act('move along the tape', TIMEOUT_MS.search, [0x2b, 0, 0, ...field(record, 4), 0, 0, 0]);

export const readPosition = (): Command => ask('tell its position', 20, () => [0x34, 0, 0, 0, 0, 0, 0, 0, 0, 0]);

/** Leaves one partition, and no data. */
export const formatMedium = (): Command => act('format its cartridge', TIMEOUT_MS.load, [0x04, 0, 0, 0, 0, 0]);

export function logSense(page: number): Command {
  const cumulative = 0x40;
  return ask('report its alerts', 1024, (bytes) => [0x4d, 0, cumulative | page, 0, 0, 0, 0, ...field(bytes, 2), 0]);
}

export function readAttribute(id: number): Command {
  const cdb = (bytes: number): number[] => [0x8c, 0, 0, 0, 0, 0, 0, 0, ...field(id, 2), ...field(bytes, 4), 0, 0];
  return ask("read the cartridge's memory", 256, cdb);
}

export interface ElementRange {
  readonly first: number;
  readonly count: number;
}

export function readElementStatus(type: number, { first, count }: ElementRange, identifiers: boolean): Command {
  const withBarcodes = 0x10;
  const range = [...field(first, 2), ...field(count, 2)];
  const cdb = (bytes: number): number[] => [
    0xb8,
    withBarcodes | type,
    ...range,
    +identifiers,
    ...field(bytes, 3),
    0,
    0,
  ];
  return { ...ask('take its inventory', 256 * 1024, cdb), timeoutMs: TIMEOUT_MS.changer };
}

export function moveMedium(arm: number, from: number, to: number): Command {
  const cdb = [0xa5, 0, ...field(arm, 2), ...field(from, 2), ...field(to, 2), 0, 0, 0, 0];
  return act('move a cartridge', TIMEOUT_MS.changer, cdb);
}
