// The fake is the judge of the other tests, so here it is spoken to in bare CDBs, and each of its rules is broken once.
import { crc32c } from '@node-rs/crc32';
import { describe, expect, it } from 'vitest';
import type { FakeDevice } from '../support/scsi/device.js';
import type { FakeDrive } from '../support/scsi/drive.js';
import { type RoomOptions, TapeRoom } from '../support/scsi/tape-room.js';
import { SimulatedClock } from '../sim/clock.js';

const RECORD = Buffer.alloc(256 * 1024, 7);
const DAY_MS = 86_400_000;
const hex = (value: number, bytes: number) => value.toString(16).padStart(bytes * 2, '0');

/** An outcome is `good`, `conflict`, or bytes 2, 12 and 13 of the sense data, and then its information if that is valid. */
async function cable(room: TapeRoom, device: FakeDevice, host?: string) {
  const port = await room.bus(host).open(`/dev/sg${room.devices.length - room.devices.indexOf(device)}`);
  const send = async (cdb: string, sent: Buffer | number = 0, timeoutMs = DAY_MS) => {
    const data = Buffer.isBuffer(sent) ? sent : Buffer.alloc(sent);
    const direction = data.length === 0 ? 'none' : Buffer.isBuffer(sent) ? 'out' : 'in';
    const reply = await port.execute({ cdb: Buffer.from(cdb.replaceAll(' ', ''), 'hex'), direction, data, timeoutMs });
    const { status, sense, residue } = reply;
    const checked = () =>
      `${hex(sense[2], 1)} ${sense.toString('hex', 12, 14)}${sense[0] & 0x80 ? ` ${sense.readInt32BE(3)}` : ''}`;
    const outcome = status === 2 ? checked() : status === 0x18 ? 'conflict' : 'good';
    return { outcome, sense, data: data.subarray(0, data.length - residue) };
  };
  const does = async (...parameters: Parameters<typeof send>) => (await send(...parameters)).outcome;
  const self = {
    send,
    does,
    ready: () => does('00 00000000 00'),
    reserve: () => does('16 00000000 00'),
    rewind: () => does('01 00000000 00'),
    flush: () => does('10 00 000000 00'),
    filemark: () => does('10 00 000001 00'),
    locate: (position: number) => does(`2b 0000 ${hex(position, 4)} 0000 00`),
    read: (bytes = RECORD.length) => send(`08 00 ${hex(bytes, 3)} 00`, bytes),
    write: (record: Buffer = RECORD) => does(`0a 00 ${hex(record.length, 3)} 00`, record),
    tell: async () => (await send('34 00 00000000000000 00', 20)).data.readUInt32BE(4),
    move: (from: number, to: number) => does(`a5 00 0000 ${hex(from, 2)} ${hex(to, 2)} 000000 00`),
    async prepare() {
      await self.reserve();
      await self.read();
      await self.rewind();
    },
  };
  return self;
}

async function loaded(options: RoomOptions = {}) {
  const room = new TapeRoom({ alone: true, ...options });
  const cartridge = room.put(room.cartridges[0], 'drive');
  const [drive] = room.drives as [FakeDrive];
  const rules = () => room.violations.map(({ rule }) => rule);
  return { room, cartridge, drive, rules, tape: await cable(room, drive) };
}

describe('the fake drive', () => {
  it('reports short and long records, filemarks and the end of data', async () => {
    const { tape, rules } = await loaded();
    await tape.prepare();
    for (const bytes of [1000, 1000]) await tape.write(RECORD.subarray(0, bytes));
    await tape.filemark();
    await tape.rewind();
    const reads = [await tape.read(1024), await tape.read(600), await tape.read(10), await tape.read(10)];
    expect(reads.map(({ outcome, data }) => [outcome, data.length])).toEqual([
      ['20 0000 24', 1000],
      ['20 0000 -400', 600],
      ['80 0001 10', 0],
      ['08 0005 10', 0],
    ]);
    expect([await tape.does('11 00 fffffe 00'), await tape.tell()]).toEqual(['80 0001 2', 2]);
    expect([await tape.does('11 00 fffffb 00'), await tape.tell()]).toEqual(['40 0004 3', 0]);
    expect([await tape.locate(9), await tape.tell()]).toEqual(['08 0005', 3]);
    expect(rules()).toEqual([]);
  });

  it('writes at the early warning, and not at the physical end', async () => {
    const { tape } = await loaded({ capacityBytes: RECORD.length, reserveBytes: RECORD.length });
    await tape.prepare();
    const outcomes = [await tape.write(), await tape.write(), await tape.write(), await tape.tell()];
    expect(outcomes).toEqual(['good', '40 0002 0', `4d 0002 ${RECORD.length}`, 2]);
  });

  it('loses its buffer, its reservation and the mark at the end of data with its power', async () => {
    const { tape, drive, cartridge } = await loaded();
    await tape.prepare();
    await tape.write();
    await tape.flush();
    for (let count = 0; count < 3; count++) await tape.write();
    drive.reset(true, 1);
    expect([await tape.ready(), await tape.tell(), drive.reservations.holder]).toEqual(['06 2901', 0, undefined]);
    expect([await tape.does('11 03 000000 00'), cartridge.objects.length]).toEqual(['03 1403', 2]);
  });

  it('reports a buffered record that could not be written with a later command, and raises alerts once', async () => {
    const { tape, cartridge } = await loaded({ bufferBytes: RECORD.length });
    cartridge.unwritable.add(0);
    await tape.prepare();
    expect([await tape.write(), await tape.write()]).toEqual(['good', 'good']);
    const { outcome, sense } = await tape.send('10 00 000000 00');
    expect([outcome, sense[0], cartridge.objects]).toEqual(['03 0c00', 0x71, []]);
    const hardError = async () => (await tape.send('4d 00 6e 00000000 0144 00', 0x144)).data[4 + 2 * 5 + 4];
    expect([await hardError(), await hardError()]).toEqual([1, 0]);
  });

  it('refuses another host while it is reserved, a protected cartridge, and an overwrite of WORM', async () => {
    const { room, tape, drive, cartridge } = await loaded();
    await tape.prepare();
    expect(await (await cable(room, drive, 'other')).rewind()).toBe('conflict');
    cartridge.writeProtected = true;
    expect(await tape.write()).toBe('07 2700');
    room.swap(cartridge, room.buy({ worm: true }).fill([RECORD]));
    expect([await tape.ready(), await tape.write()]).toEqual(['06 2800', '07 300c']);
  });

  it('takes 6 s for a flush, and stops for want of data below 177 MB/s', async () => {
    const hitchesAt = async (bytesPerSecond: number) => {
      const clock = new SimulatedClock();
      const { tape, drive } = await loaded({ clock, capacityBytes: 1e9, bufferBytes: 8 * RECORD.length });
      clock.elapsedUs += 20e6;
      await tape.ready();
      await tape.prepare();
      for (let count = 0; count < 200; count++) {
        const dueUs = clock.elapsedUs + (RECORD.length / bytesPerSecond) * 1e6;
        await clock.run(tape.write());
        clock.elapsedUs = Math.max(clock.elapsedUs, dueUs);
      }
      const beforeUs = clock.elapsedUs;
      await clock.run(tape.flush());
      expect((clock.elapsedUs - beforeUs) / 1e6).toBeCloseTo(6, 1);
      return drive.wear.backHitches;
    };
    expect(await hitchesAt(180e6)).toBe(0);
    expect(await hitchesAt(100e6)).toBeGreaterThan(10);
  });
});

describe('the fake records a violation for', () => {
  type Scene = Awaited<ReturnType<typeof loaded>>;
  const protect = ({ tape }: Scene) =>
    tape.does('15 10 0000 24 00', Buffer.from('000010004af0001c0204c0'.padEnd(72, '0'), 'hex'));
  const scenes: [string, (scene: Scene) => Promise<unknown>][] = [
    ['no reservation', ({ tape }) => tape.does('17 00000000 00').then(() => tape.write())],
    [
      'label not checked',
      async ({ tape, drive }) => {
        drive.reset();
        for (const step of [tape.ready, tape.reserve, tape.rewind, () => tape.write()]) await step();
      },
    ],
    ['position not checked', ({ tape }) => tape.does('11 03 000000 00').then(() => tape.write())],
    [
      'overwrote flushed data',
      async ({ tape, cartridge }) => {
        cartridge.fill([RECORD, RECORD]);
        await tape.locate(1);
        await tape.write();
      },
    ],
    ['changed a foreign cartridge', ({ tape, cartridge }) => ((cartridge.foreign = true), tape.filemark())],
    ['used a cleaning cartridge', ({ tape, cartridge }) => ((cartridge.barcode = 'CLN001L1'), tape.write())],
    ['short time-out', ({ tape }) => tape.does('2b 0000 00000000 0000 00', 0, 600_000)],
    ['malformed command', ({ tape }) => tape.does('08 00 001000 00', 100)],
    ['two commands at once', ({ tape }) => Promise.all([tape.write(), tape.write()])],
    ['opened a disk', ({ room }) => expect(room.bus().open('/dev/sg0')).rejects.toThrow('EACCES')],
    [
      'record size',
      async ({ tape }) => {
        for (let count = 0; count < 40; count++) await tape.write(RECORD.subarray(0, 65_536));
      },
    ],
    [
      'wrong CRC',
      async (scene) => {
        await protect(scene);
        const crc = Buffer.from(hex(crc32c(RECORD), 4), 'hex');
        expect(await scene.tape.write(Buffer.concat([RECORD, crc]))).toBe('04 1001');
        expect(await scene.tape.write(Buffer.concat([RECORD, crc.reverse()]))).toBe('good');
      },
    ],
  ];

  it.each(scenes)('%s', async (rule, act) => {
    const scene = await loaded();
    await scene.tape.prepare();
    await act(scene);
    expect(scene.rules()).toEqual([rule]);
  });
});

// Each outcome here was seen on the emulator itself, under Debian's kernel.
describe('the fake in place of an emulator', () => {
  const SMALL = RECORD.subarray(0, 8192);

  it('answers as tgt 1.0.85 does', async () => {
    const { tape, rules } = await loaded({ like: 'tgt', capacityBytes: RECORD.length, reserveBytes: 0 });
    expect([await tape.reserve(), await tape.locate(0)]).toEqual(['05 2000', '05 2000']);
    expect((await tape.read()).outcome).toBe('48 0000');
    expect([await tape.write(SMALL), await tape.write(), await tape.flush()]).toEqual(['good', '40 0000', 'good']);
    expect((await tape.send('34 00 00000000000000 00', 20)).data.toString('hex')).toBe('14'.padEnd(40, '0'));
    await tape.rewind();
    const reads = [await tape.read(), await tape.read(SMALL.length)];
    expect(reads.map(({ outcome, data }) => [outcome, data.length])).toEqual([
      ['20 0000 253952', 253_952],
      ['20 0000 -253952', 0],
    ]);
    expect([await tape.does('11 00 fffff0 00'), await tape.does('11 00 000002 00')]).toEqual(['good', '00 0005']);
    expect([await tape.does('1b 000000 00 00'), await tape.ready()]).toEqual(['good', 'good']);
    expect(rules()).toEqual([]);
  });

  it('answers as mhvtl 1.8 does', async () => {
    const { tape, room, cartridge } = await loaded({ like: 'mhvtl', capacityBytes: 1, reserveBytes: RECORD.length });
    await tape.reserve();
    expect([(await tape.read()).outcome, await tape.tell()]).toEqual([`08 0005 ${RECORD.length}`, 0]);
    expect([await tape.write(), await tape.write(), await tape.flush()]).toEqual(['40 0002 0', '4d 0002 0', 'good']);
    expect((await tape.send('34 00 00000000000000 00', 20)).data[0] & 0x90).toBe(0x90);
    expect([await tape.locate(1), await tape.locate(2), await tape.tell()]).toEqual(['good', '08 0005 0', 1]);
    expect([await tape.does('11 00 fffff0 00'), await tape.tell()]).toEqual(['08 0005 0', 1]);
    expect(await tape.does('04 00 00 0000 00')).toBe('05 3b0c 0');
    await tape.does('1b 000000 00 00');
    expect([await tape.ready(), await tape.does('1b 000000 01 00')]).toEqual(['02 3a00 0', '02 3100 0']);
    room.swap(cartridge, room.buy({ worm: true }).fill([SMALL]));
    expect([await tape.ready(), await tape.write()]).toEqual(['good', '07 300c 0']);
    expect((await tape.send('8c 00 00000000 0000 0408 0000000a 00 00', 10)).data[9]).toBe(1);
  });
});

describe('the fake changer', () => {
  it('lists barcodes and drives, and takes a cartridge only from a drive that has ejected it', async () => {
    const room = new TapeRoom();
    const [arm, tape] = [await cable(room, room.changer!), await cable(room, room.drives[1])];
    expect([await arm.ready(), await arm.move(4096, 257)]).toEqual(['06 2901', 'good']);
    const { data } = await arm.send('b8 14 0101 0001 01 000400 00 00', 1024);
    expect(data.toString('hex', 0, 28)).toBe('010100010000005e' + '0480005600000056' + '010101000000000000811000');
    expect([data.toString('latin1', 28, 36), data.toString('latin1', 92)]).toEqual(['A00001L9', 'DRIVEA1   ']);
    expect([await arm.move(4096, 256), await arm.move(4097, 257)]).toEqual(['05 3b0e', '05 3b0d']);
    expect(room.violations).toEqual([]);
    expect(await arm.move(257, 4096)).toBe('05 3b90');
    expect(room.violations).toMatchObject([{ rule: 'moved a loaded cartridge' }]);
    await tape.ready();
    expect([await tape.does('1b 000000 00 00'), await arm.move(257, 4096)]).toEqual(['good', 'good']);
  });
});
