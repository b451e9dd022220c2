// The frames of mode pages, log pages and attributes.
import type { Request } from './device.js';
import { Check, number, SENSE } from './sense.js';

const ALL_PAGES = 0x3f;

/** `page` is the code and the subpage's code, a byte each. `fields` are by their offset from the start of the page. */
export function modePage(page: number, bytes: number, fields: Record<number, number> = {}): Buffer {
  const [code, subpage] = [page >> 8, page & 0xff];
  const buffer = Buffer.alloc(bytes);
  buffer.set(subpage === 0 ? [code, bytes - 2] : [0x40 | code, subpage, 0, bytes - 4]);
  for (const [offset, value] of Object.entries(fields)) buffer[Number(offset)] = value;
  return buffer;
}

export const pageCodeOf = (page: Buffer): number => ((page[0] & 0x3f) << 8) | (page[0] & 0x40 ? page[1] : 0);

interface ModeHeader {
  readonly mediumType?: number;
  readonly specific?: number;
  readonly descriptor?: Buffer;
}

export function modeSense({ name, cdb }: Request, pages: Buffer[], fields: ModeHeader = {}): Buffer {
  const { mediumType = 0, specific = 0, descriptor = Buffer.alloc(0) } = fields;
  const [code, subpage] = [cdb[2] & 0x3f, cdb[3]];
  const chosen = pages.filter((page) => {
    const has = pageCodeOf(page);
    return (code === ALL_PAGES || has >> 8 === code) && (subpage === 0xff || (has & 0xff) === subpage);
  });
  if (chosen.length === 0 && code !== 0) throw new Check(SENSE.badField);
  const blocks = cdb[1] & 8 ? Buffer.alloc(0) : descriptor;
  const body = Buffer.concat([blocks, ...chosen]);
  const header =
    name === 'MODE SENSE'
      ? Buffer.of(body.length + 3, mediumType, specific, blocks.length)
      : Buffer.concat([number(body.length + 6, 2), Buffer.of(mediumType, specific, 0, 0), number(blocks.length, 2)]);
  return Buffer.concat([header, body]);
}

export function parseModeSelect({ name, cdb, data }: Request) {
  const [headerBytes, lengthBytes] = name === 'MODE SELECT' ? [4, 1] : [8, 2];
  if (data.length < headerBytes) throw new Check(SENSE.listLength);
  // The mode data length is reserved here, so an answer to MODE SENSE cannot be sent back as it is.
  if (data.readUIntBE(0, lengthBytes) !== 0) throw new Check(SENSE.badParameter);
  const start = headerBytes + data.readUIntBE(headerBytes - lengthBytes, lengthBytes);
  if (start > data.length) throw new Check(SENSE.listLength);
  if (start !== headerBytes && start !== headerBytes + 8) throw new Check(SENSE.badParameter);
  if (start < data.length && (cdb[1] & 0x10) === 0) throw new Check(SENSE.badField);
  const pages: Buffer[] = [];
  for (let rest = data.subarray(start); rest.length > 0; rest = rest.subarray(pages.at(-1)!.length)) {
    const bytes = rest[0] & 0x40 ? 4 + rest[2] * 256 + rest[3] : 2 + rest[1];
    if (!(bytes <= rest.length)) throw new Check(SENSE.listLength);
    if (rest[0] & 0x80) throw new Check(SENSE.badParameter);
    pages.push(rest.subarray(0, bytes));
  }
  return { specific: data[lengthBytes + 1], descriptor: data.subarray(headerBytes, start), pages };
}

export function logSense({ cdb }: Request, pages: Record<number, () => [code: number, value: Buffer][]>): Buffer {
  const code = cdb[2] & 0x3f;
  if (cdb[3] !== 0 || (code !== 0 && !pages[code])) throw new Check(SENSE.badField);
  const body =
    code === 0
      ? Buffer.of(0, ...Object.keys(pages).map(Number))
      : Buffer.concat(
          pages[code]()
            .filter(([parameter]) => parameter >= cdb.readUInt16BE(5))
            .flatMap(([parameter, value]) => [number(parameter, 2), Buffer.of(0x60, value.length), value]),
        );
  return Buffer.concat([Buffer.of(code, 0), number(body.length, 2), body]);
}

export interface Attribute {
  readonly format: number;
  readonly value: Buffer;
}

/** The answer begins at the attribute that was asked for, which must exist, and goes on with all that follow. */
export function readAttributes({ cdb }: Request, attributes: ReadonlyMap<number, Attribute>): Buffer {
  const [action, first] = [cdb[1] & 0x1f, cdb.readUInt16BE(8)];
  if (action > 1 || cdb[5] !== 0 || cdb[7] !== 0) throw new Check(SENSE.badField);
  if (action === 0 && !attributes.has(first)) throw new Check(SENSE.badField);
  const sorted = [...attributes].sort(([a], [b]) => a - b);
  const body = Buffer.concat(
    sorted.flatMap(([id, { format, value }]) => {
      if (action === 1) return [number(id, 2)];
      return id < first ? [] : [number(id, 2), Buffer.of(format), number(value.length, 2), value];
    }),
  );
  return Buffer.concat([number(body.length, 4), body]);
}

/** The standard attributes that a host may write have fixed lengths. */
const HOST_ATTRIBUTES = { 0x800: 8, 0x801: 32, 0x802: 8, 0x803: 160, 0x804: 12, 0x805: 1, 0x806: 32, 0x807: 80 };
const HOST_MEMORY_BYTES = 1024;

export function writeAttributes({ data }: Request, attributes: Map<number, Attribute>): void {
  const next = new Map(attributes);
  for (let at = 4; at < data.length;) {
    if (at + 5 > data.length || at + 5 + data.readUInt16BE(at + 3) > data.length) throw new Check(SENSE.listLength);
    const [id, bytes] = [data.readUInt16BE(at), data.readUInt16BE(at + 3)];
    const ofVendor = id >= 0x1400 && id < 0x1800;
    if (!ofVendor && !(id in HOST_ATTRIBUTES && [0, HOST_ATTRIBUTES[id]].includes(bytes)))
      throw new Check(SENSE.badParameter);
    if (bytes === 0) next.delete(id);
    else next.set(id, { format: data[at + 2] & 3, value: Buffer.from(data.subarray(at + 5, at + 5 + bytes)) });
    at += 5 + bytes;
  }
  if ([...next.values()].reduce((sum, { value }) => sum + 5 + value.length, 0) > HOST_MEMORY_BYTES)
    throw new Check(SENSE.memoryFull);
  attributes.clear();
  for (const [id, attribute] of next) attributes.set(id, attribute);
}
