// A changer's elements, which are the places where a cartridge can be, as READ ELEMENT STATUS reports them.
import { textIn } from '../commands/session.js';

/** In the order of their type codes, which begin at 1. */
export const ELEMENT_KINDS = ['arm', 'slot', 'mail', 'drive'] as const;
export type ElementKind = (typeof ELEMENT_KINDS)[number];

export interface Element {
  readonly kind: ElementKind;
  readonly address: number;
  readonly full: boolean;
  readonly barcode: string | undefined;
  /** Where its cartridge came from. */
  readonly source: number | undefined;
  /** A drive's serial number, often after its maker and its model. */
  readonly identifier: string | undefined;
}

const HEADER_BYTES = 8;
const FIXED_BYTES = 12;
const TAG_BYTES = 36;
const BARCODE_BYTES = 32;

function parseDescriptor(kind: ElementKind, bytes: Buffer, tags: number): Element {
  const [primary, alternate] = [(tags & 0x80) !== 0, (tags & 0x40) !== 0];
  const rest = bytes.subarray(FIXED_BYTES + TAG_BYTES * (Number(primary) + Number(alternate)));
  const full = (bytes.readUInt8(2) & 1) !== 0;
  const barcode = primary && full ? textIn(bytes.subarray(FIXED_BYTES, FIXED_BYTES + BARCODE_BYTES)) : '';
  return {
    kind,
    address: bytes.readUInt16BE(0),
    full,
    barcode: barcode || undefined,
    source: bytes.readUInt8(9) & 0x80 ? bytes.readUInt16BE(10) : undefined,
    identifier: (kind === 'drive' && textIn(rest.subarray(4, 4 + (rest[3] ?? 0)))) || undefined,
  };
}

/** Undefined if there are more than the answer had room for. */
export function parseElements(kind: ElementKind, data: Buffer): Element[] | undefined {
  const end = HEADER_BYTES + data.readUIntBE(5, 3);
  if (end > data.length) return undefined;
  const elements: Element[] = [];
  for (let page = HEADER_BYTES; page + HEADER_BYTES <= end;) {
    const size = data.readUInt16BE(page + 2);
    const pageEnd = Math.min(end, page + HEADER_BYTES + data.readUIntBE(page + 5, 3));
    const isWanted = ELEMENT_KINDS[data.readUInt8(page) - 1] === kind && size >= FIXED_BYTES;
    for (let at = page + HEADER_BYTES; isWanted && at + FIXED_BYTES <= pageEnd; at += size) {
      elements.push(parseDescriptor(kind, data.subarray(at, at + size), data.readUInt8(page + 1)));
    }
    page = pageEnd;
  }
  return elements;
}
