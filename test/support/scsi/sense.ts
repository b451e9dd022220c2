// The conditions that the fake devices report, and their two encodings as sense data.

/** Sense key, additional sense code and qualifier, one byte each. */
export const SENSE = {
  none: 0x00_00_00,
  filemark: 0x00_00_01,
  earlyWarning: 0x00_00_02,
  beginning: 0x00_00_04,
  recoveredWrite: 0x01_0c_00,
  recoveredRead: 0x01_11_00,
  becomingReady: 0x02_04_01,
  needsLoad: 0x02_04_02,
  needsPerson: 0x02_04_03,
  cleaning: 0x02_30_03,
  formatCorrupted: 0x02_31_00,
  noMedium: 0x02_3a_00,
  writeError: 0x03_0c_00,
  readError: 0x03_11_00,
  noEndOfData: 0x03_14_03,
  incompatible: 0x03_30_00,
  guardFailed: 0x04_10_01,
  internalFailure: 0x04_44_00,
  listLength: 0x05_1a_00,
  badOpcode: 0x05_20_00,
  badElement: 0x05_21_01,
  badField: 0x05_24_00,
  badParameter: 0x05_26_00,
  badRelease: 0x05_26_04,
  notAtBeginning: 0x05_3b_0c,
  destinationFull: 0x05_3b_0d,
  sourceEmpty: 0x05_3b_0e,
  sourceLoaded: 0x05_3b_90,
  removalPrevented: 0x05_53_02,
  memoryFull: 0x05_55_06,
  mediumChanged: 0x06_28_00,
  mailSlotUsed: 0x06_28_01,
  powerOn: 0x06_29_01,
  busReset: 0x06_29_02,
  modeChanged: 0x06_2a_01,
  preempted: 0x06_2a_05,
  writeProtected: 0x07_27_00,
  wormOverwrite: 0x07_30_0c,
  blank: 0x08_00_00,
  endOfData: 0x08_00_05,
  aborted: 0x0b_47_00,
  overflow: 0x0d_00_02,
} as const;

interface Details {
  readonly filemark?: boolean;
  readonly endOfMedium?: boolean;
  readonly wrongLength?: boolean;
  readonly information?: number;
  /** It concerns an earlier command, which had already reported success. */
  readonly deferred?: boolean;
  /** What a read transfers although it ends in this condition. */
  readonly data?: Buffer;
  /** Where an emulator reports a wrong one. */
  readonly residue?: number;
}

/** Thrown to end a command with CHECK CONDITION. It is no Error, since a stack would cost more than the command. */
export class Check {
  constructor(
    readonly code: number,
    readonly details: Details = {},
  ) {}

  get #streamBits(): number {
    const { filemark, endOfMedium, wrongLength } = this.details;
    return (filemark ? 0x80 : 0) | (endOfMedium ? 0x40 : 0) | (wrongLength ? 0x20 : 0);
  }

  fixed(): Buffer {
    const { information, deferred } = this.details;
    const sense = Buffer.alloc(36);
    sense[0] = (deferred ? 0x71 : 0x70) | (information === undefined ? 0 : 0x80);
    sense[2] = this.#streamBits | (this.code >> 16);
    sense.writeInt32BE(information ?? 0, 3);
    sense[7] = sense.length - 8;
    sense.writeUInt16BE(this.code & 0xffff, 12);
    return sense;
  }

  descriptors(): Buffer {
    const { information, deferred } = this.details;
    const parts = [Buffer.of(4, 2, 0, this.#streamBits)];
    if (information !== undefined) {
      const descriptor = Buffer.of(0, 10, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0);
      descriptor.writeBigInt64BE(BigInt(information), 4);
      parts.unshift(descriptor);
    }
    const body = Buffer.concat(parts);
    return Buffer.concat([Buffer.of(deferred ? 0x73 : 0x72), number(this.code, 3), number(body.length, 4), body]);
  }
}

/** Big-endian, as every number in SCSI is. */
export function number(value: number, width: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes.subarray(8 - width);
}

/** Padded with spaces. */
export function text(value: string, width: number): Buffer {
  return Buffer.from(value.padEnd(width).slice(0, width), 'latin1');
}
