// Sense data, in its fixed and its descriptor format.

export const KEY = {
  noSense: 0x0,
  recovered: 0x1,
  notReady: 0x2,
  mediumError: 0x3,
  hardwareError: 0x4,
  illegalRequest: 0x5,
  unitAttention: 0x6,
  dataProtect: 0x7,
  blankCheck: 0x8,
  aborted: 0xb,
  volumeOverflow: 0xd,
} as const;

export interface Sense {
  readonly key: number;
  /** The additional sense code in the high byte, and its qualifier in the low one. */
  readonly code: number;
  /** It is about an earlier command, and this one was not carried out. */
  readonly deferred: boolean;
  readonly filemark: boolean;
  /** After a write, this is the early warning. */
  readonly endOfMedium: boolean;
  readonly wrongLength: boolean;
  /** After a read of the wrong length: the bytes asked for, less those of the record. Only in the fixed format. */
  readonly surplusBytes: number | undefined;
}

const STREAM_DESCRIPTOR = 0x04;

function streamFlags(descriptors: Buffer): number {
  for (let at = 0; at + 4 <= descriptors.length; at += 2 + descriptors.readUInt8(at + 1)) {
    if (descriptors[at] === STREAM_DESCRIPTOR) return descriptors.readUInt8(at + 3);
  }
  return 0;
}

/** Undefined if the bytes are no sense data. */
export function parseSense(bytes: Buffer): Sense | undefined {
  const byte = (at: number): number => bytes[at] ?? 0;
  const response = byte(0) & 0x7f;
  if (response < 0x70 || response > 0x73 || bytes.length < 3) return undefined;
  const fixed = response < 0x72;
  const flags = fixed ? byte(2) : streamFlags(bytes.subarray(8, 8 + byte(7)));
  return {
    key: byte(fixed ? 2 : 1) & 0x0f,
    code: fixed ? (byte(12) << 8) | byte(13) : (byte(2) << 8) | byte(3),
    deferred: response % 2 === 1,
    filemark: (flags & 0x80) !== 0,
    endOfMedium: (flags & 0x40) !== 0,
    wrongLength: (flags & 0x20) !== 0,
    surplusBytes: fixed && byte(0) & 0x80 && bytes.length >= 7 ? bytes.readInt32BE(3) : undefined,
  };
}

/** As the makers' manuals list it, such as 3/11/00. */
export function senseText({ key, code }: Sense): string {
  const hex = (value: number): string => value.toString(16).padStart(2, '0');
  return `${key.toString(16)}/${hex(code >> 8)}/${hex(code & 0xff)}`.toUpperCase();
}
