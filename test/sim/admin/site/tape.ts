// A changer with real tape's library. Its contents are its register, its cartridges, and the blocks that those list.
import type { Clock } from '../../../../base/clock.js';
import { readWhole } from '../../../../devices/disk/directory.js';
import { MemoryDirectory } from '../../../../devices/disk/memory-directory.js';
import type { Library } from '../../../../devices/library.js';
import { decodeIndex } from '../../../../devices/scsi/format/block-index.js';
import { HEADER_BYTES, headerOf, pieceOf, recordCount } from '../../../../devices/scsi/format/record.js';
import type { FakeCartridge, TapeObject } from '../../../support/scsi/cartridge.js';
import type { SparseBytes } from '../../../support/sparse.js';
import { SimulatedDisk } from '../../disk.js';
import { Power } from '../../power.js';
import type { Random } from '../../random.js';
import { SimulatedTapes } from '../../tapes.js';
import { Volume, type Contents, type Medium, type Process } from './media.js';

const REGISTER = 'register/';
/** The records that each cartridge's entry in some contents stands for. */
const RECORDS = new WeakMap<Buffer, readonly TapeObject[]>();

/** These are named as on other media, so that the oracles and the events find them. */
const cartridgeName = (label: string) => `ends/${label}.records`;
const blockName = (label: string, position: number) => `blocks/${label}/${position}`;

/** The positions that a record lists, if it is an index. */
function listedBy(record: Buffer): number[] | undefined {
  const header = headerOf(record);
  if (header?.kind !== 'index') return undefined;
  return decodeIndex(record.subarray(HEADER_BYTES, HEADER_BYTES + header.lengthBytes), header.start)!.positions;
}

/** For each record of a block, where its share of the block lies. */
function piecesAt(objects: readonly TapeObject[], position: number) {
  const { lengthBytes } = headerOf((objects[position] as SparseBytes).bytes())!;
  return Array.from({ length: recordCount(lengthBytes) }, (_, ordinal) => ({
    number: position + ordinal,
    ...pieceOf(lengthBytes, ordinal),
  }));
}

function contentsOf({ barcode, objects }: FakeCartridge): Contents {
  const recordAt = (number: number) => (objects[number] as SparseBytes).bytes();
  let positions: number[] | undefined;
  for (let number = objects.length - 1; number > 0 && !positions; number--) positions = listedBy(recordAt(number));
  const token = Buffer.of(0);
  RECORDS.set(token, [...objects]);
  const blocks = (positions ?? []).map((position) => {
    const parts = piecesAt(objects, position).map(({ number, payloadBytes }) =>
      recordAt(number).subarray(HEADER_BYTES, HEADER_BYTES + payloadBytes),
    );
    return [blockName(barcode, position), Buffer.concat(parts)] as const;
  });
  return new Map([[cartridgeName(barcode), token], ...blocks]);
}

const areSame = (one: readonly TapeObject[] | undefined, other: readonly TapeObject[]) =>
  one?.length === other.length && one.every((object, at) => object === other[at]);

export class TapeMedium implements Medium {
  readonly location: string;
  readonly volume = undefined;
  readonly tapes: SimulatedTapes;
  readonly #register: SimulatedDisk;
  readonly #known = new Map<FakeCartridge, Contents>();

  constructor(
    readonly pool: string,
    random: Random,
    clock: Clock,
  ) {
    // Without a buffer, a block appears on tape while its writer can be told.
    const room = { cartridges: 40, capacityBytes: random.pick([256, 512]) * 1024, bufferBytes: 0 };
    this.tapes = new SimulatedTapes({ ...room, drives: random.pick([1, 2]), letter: pool === 'main' ? 'A' : 'B' });
    this.location = this.tapes.room.location;
    this.#register = new SimulatedDisk('library', random, clock);
  }

  contents(): Contents {
    const { room } = this.tapes;
    this.tapes.assertNoViolation();
    const directory = this.#register.attach(new Power());
    const files = directory.list().map((name) => [REGISTER + name, readWhole(directory, name)!] as const);
    const present = room.cartridges.filter((cartridge) => room.placeOf(cartridge) !== 'shelf');
    return new Map([...files, ...present.flatMap((cartridge) => [...this.#contentsOf(cartridge)])]);
  }

  replace(contents: Contents): void {
    const directory = this.#register.attach(new Power());
    for (const name of directory.list()) directory.remove(name);
    for (const [name, bytes] of contents) {
      if (!name.startsWith(REGISTER)) continue;
      const file = directory.create(name.slice(REGISTER.length));
      file.writeNow([bytes], 0);
      file.syncNow();
    }
    directory.syncNow();
    for (const cartridge of this.tapes.room.cartridges) this.#replaceCartridge(cartridge, contents);
  }

  open(process: Process): Promise<Library> {
    const { power, clock } = process;
    const directory = new Volume(-1).attach(this.#register, power, (name) => {
      // The rest of the register is only a memory of the cartridges, which any mount may bring up to date.
      if (/^(word|claim)\./.test(name)) process.onChange(this, name.replace('claim', 'claims/'), 'write');
    });
    const onWrite = (cartridge: FakeCartridge, position: number, record: Buffer) => {
      const before = this.#contentsOf(cartridge);
      const listed = (listedBy(record) ?? []).map((at) => blockName(cartridge.barcode, at));
      if (position === 0) for (const name of before.keys()) process.onChange(this, name, 'destroy');
      process.onChange(this, cartridgeName(cartridge.barcode), 'write');
      for (const name of listed) if (!before.has(name)) process.onChange(this, name, 'write');
    };
    return this.tapes.open({ pool: this.pool, power, clock, directory, onWrite });
  }

  /** On a machine that has never seen the cartridges. */
  view(contents: Contents, clock: Clock): Promise<Library> {
    const cartridges = this.tapes.room.cartridges.flatMap(({ barcode }) => {
      const objects = RECORDS.get(contents.get(cartridgeName(barcode))!) ?? [];
      return objects.length > 0 ? { barcode, objects } : [];
    });
    const onWrite = () => {
      throw new Error(`A rebuild for a look wrote to ${this.location}.`);
    };
    const opening = { pool: this.pool, power: new Power(), clock, directory: new MemoryDirectory(), onWrite };
    return this.tapes.copy(cartridges).open(opening);
  }

  cutPower(): void {
    this.#register.cutPower();
    this.tapes.room.reset({ powerLost: true });
  }

  #contentsOf(cartridge: FakeCartridge): Contents {
    const token = this.#known.get(cartridge)?.get(cartridgeName(cartridge.barcode));
    if (!areSame(token && RECORDS.get(token), cartridge.objects)) this.#known.set(cartridge, contentsOf(cartridge));
    return this.#known.get(cartridge)!;
  }

  #replaceCartridge(cartridge: FakeCartridge, contents: Contents): void {
    const { room } = this.tapes;
    const objects = RECORDS.get(contents.get(cartridgeName(cartridge.barcode))!);
    if (!objects || !areSame(objects, cartridge.objects)) {
      // Only a reset makes a locked drive give up its cartridge.
      room.drives.find((drive) => drive.cartridge === cartridge && drive.removalPrevented)?.reset();
      room.put(cartridge, 'shelf');
    }
    if (!objects) return;
    if (room.placeOf(cartridge) === 'shelf') room.put(cartridge.fill(objects), 'slot');
    for (const [name, bytes] of this.#contentsOf(cartridge)) {
      const wanted = contents.get(name)!;
      if (!name.startsWith('blocks/') || wanted.equals(bytes)) continue;
      const at = bytes.findIndex((byte, index) => byte !== wanted[index]);
      const piece = piecesAt(objects, Number(name.split('/')[2])).findLast(({ offset }) => offset <= at)!;
      cartridge.rot(piece.number, HEADER_BYTES + at - piece.offset);
    }
  }
}
