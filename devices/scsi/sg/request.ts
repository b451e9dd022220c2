// One command as Linux's `struct sg_io_hdr`, with the memory that the structure points to.
import { addressOf } from '../../../base/libc.js';
import type { ScsiCommand, ScsiReply } from '../transport.js';

/** The offsets in include/scsi/sg.h, on a little-endian machine with pointers of 64 bits. */
const AT = {
  interfaceId: 0,
  direction: 4,
  cdbLength: 8,
  senseRoom: 9,
  dataLength: 12,
  data: 16,
  cdb: 24,
  sense: 32,
  timeout: 40,
  status: 64,
  senseLength: 67,
  hostStatus: 68,
  driverStatus: 70,
  residue: 72,
};
const HEADER_BYTES = 88;
/** The kernel keeps no more than this: SCSI_SENSE_BUFFERSIZE. */
const SENSE_BYTES = 96;
/**
 * The kernel copies its whole buffer back, however little the device sent. With SG_DXFER_TO_FROM_DEV, which is -4, it
 * fills that buffer from ours first, so that the rest of a short reply is not what an earlier command left there.
 */
const DIRECTIONS = { none: -1, out: -2, in: -4 };

/** Must stay referenced until the reply has been read, as the kernel then writes through the pointers. */
export class SgRequest {
  readonly header = Buffer.alloc(HEADER_BYTES);
  readonly #sense = Buffer.alloc(SENSE_BYTES);

  constructor(readonly command: ScsiCommand) {
    const { cdb, data, timeoutMs } = command;
    const direction = data.length === 0 ? 'none' : command.direction;
    const { header } = this;
    header.write('S', AT.interfaceId);
    header.writeInt32LE(DIRECTIONS[direction], AT.direction);
    header.writeUInt8(cdb.length, AT.cdbLength);
    header.writeBigUInt64LE(addressOf(cdb), AT.cdb);
    header.writeUInt8(SENSE_BYTES, AT.senseRoom);
    header.writeBigUInt64LE(addressOf(this.#sense), AT.sense);
    header.writeUInt32LE(Math.ceil(timeoutMs), AT.timeout);
    if (direction === 'none') return;
    header.writeUInt32LE(data.length, AT.dataLength);
    header.writeBigUInt64LE(addressOf(data), AT.data);
  }

  reply(): ScsiReply {
    const { header } = this;
    return {
      status: header.readUInt8(AT.status),
      hostStatus: header.readUInt16LE(AT.hostStatus),
      driverStatus: header.readUInt16LE(AT.driverStatus),
      residue: header.readInt32LE(AT.residue),
      sense: this.#sense.subarray(0, header.readUInt8(AT.senseLength)),
    };
  }
}
