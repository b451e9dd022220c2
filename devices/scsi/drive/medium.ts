// What a drive can tell of its cartridge without moving the tape.
import { modeSense, readAttribute, selectPage, selectStreaming, type Command } from '../commands/cdb.js';
import { textIn, type Answer } from '../commands/session.js';
import { isTrouble, unlessIllegal } from '../commands/trouble.js';

export interface Medium {
  readonly writeProtected: boolean;
  readonly writeOnce: boolean;
  /** Varve makes no partitions. LTFS does. */
  readonly partitioned: boolean;
  /** Without compression. */
  readonly capacityBytes: number | undefined;
  /** Its maker's, or empty. */
  readonly serial: string;
}

type Send = (command: Command) => Promise<Answer>;

const PAGE = { control: 0x0a, configuration: 0x10, partitions: 0x11 };
const ATTRIBUTE = { capacityMiB: 0x0001, serial: 0x0401, type: 0x0408 };
const PROTECTION_SUBPAGE = 0xf0;
const WRITE_ONCE_TYPE = 0x80;

async function attribute(send: Send, id: number): Promise<Buffer | undefined> {
  try {
    const { data } = await send(readAttribute(id));
    // The answer begins with the next attribute if the cartridge lacks this one.
    const isIt = data.readUInt32BE(0) > 5 && data.readUInt16BE(4) === id;
    return isIt ? data.subarray(9, 9 + data.readUInt16BE(7)) : undefined;
  } catch (error) {
    // The tape can be read although the chip in its cartridge cannot.
    if (isTrouble(error, 'illegal', 'medium', 'working')) return undefined;
    throw error;
  }
}

async function isPartitioned(send: Send): Promise<boolean> {
  const data = (await send(modeSense(PAGE.partitions)).catch(unlessIllegal))?.data;
  const page = data?.subarray(4 + data.readUInt8(3));
  const [code = 0, , , additional = 0] = page ?? [];
  return (code & 0x3f) === PAGE.partitions && additional > 0;
}

/** With logical block protection, the drive would add a checksum to each record, and expect one. Varve has its own. */
async function endProtection(send: Send): Promise<void> {
  const data = (await send(modeSense(PAGE.control, PROTECTION_SUBPAGE)).catch(unlessIllegal))?.data;
  const page = data?.subarray(4 + data.readUInt8(3));
  const [code = 0, subpage, , length = 0, method = 0, , uses = 0] = page ?? [];
  if (!page || (code & 0x3f) !== PAGE.control || subpage !== PROTECTION_SUBPAGE || (method | uses) === 0) return;
  const savable = 0x80;
  page.writeUInt8(code & ~savable, 0);
  await send(selectPage(page.subarray(0, 4 + length).fill(0, 4, 7)));
}

/** It also undoes what another program may have set: records of one length, writes that wait, and block protection. */
export async function examineMedium(send: Send): Promise<Medium> {
  const { data } = await send(modeSense(PAGE.configuration));
  const [, type = 0, flags = 0, descriptorBytes = 0] = data;
  const fixedLength = descriptorBytes >= 8 && data.readUIntBE(9, 3) !== 0;
  if (fixedLength || (flags & 0x70) === 0) await send(selectStreaming()).catch(unlessIllegal);
  await endProtection(send);
  const capacity = await attribute(send, ATTRIBUTE.capacityMiB);
  const capacityMiB = capacity?.length === 8 ? Number(capacity.readBigUInt64BE()) : 0;
  const serial = await attribute(send, ATTRIBUTE.serial);
  // LTO's medium types are 0x38, 0x48 and so on, and 0x3c, 0x4c and so on when they are write-once.
  const writeOnce = (await attribute(send, ATTRIBUTE.type))?.[0] === WRITE_ONCE_TYPE || (type & 0x0f) === 0x0c;
  return {
    writeProtected: (flags & 0x80) !== 0,
    writeOnce,
    partitioned: await isPartitioned(send),
    capacityBytes: capacityMiB > 0 && capacityMiB < 2 ** 32 ? capacityMiB * 2 ** 20 : undefined,
    serial: serial ? textIn(serial) : '',
  };
}
