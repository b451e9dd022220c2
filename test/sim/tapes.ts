// The fake tape room under the real `scsi:` library, for processes that can stop at any write.
import assert from 'node:assert/strict';
import type { Clock } from '../../base/clock.js';
import type { Directory } from '../../devices/disk/directory.js';
import type { Library } from '../../devices/library.js';
import { openScsiLibrary } from '../../devices/scsi/library/library.js';
import type { ScsiBus } from '../../devices/scsi/transport.js';
import type { FakeCartridge } from '../support/scsi/cartridge.js';
import { nameOf } from '../support/scsi/commands.js';
import { type RoomOptions, TapeRoom } from '../support/scsi/tape-room.js';
import type { Power } from './power.js';

export interface TapeOpening {
  readonly pool: string;
  readonly power: Power;
  readonly clock: Clock;
  /** The register's. */
  readonly directory: Directory;
  /** Called just before a record goes to a drive. */
  readonly onWrite?: (cartridge: FakeCartridge, position: number, record: Buffer) => void;
}

export class SimulatedTapes {
  readonly room: TapeRoom;
  readonly #running = new Map<{ kill(): void }, Power>();

  constructor(private readonly options: RoomOptions & { readonly capacityBytes: number }) {
    this.room = new TapeRoom(options);
  }

  /** Another room, with these cartridges in its slots. */
  copy(cartridges: readonly Pick<FakeCartridge, 'barcode' | 'objects'>[] = this.room.cartridges): SimulatedTapes {
    const copy = new SimulatedTapes({ ...this.options, cartridges: 0, slots: cartridges.length });
    for (const { barcode, objects } of cartridges) copy.room.put(copy.room.buy({ barcode }).fill(objects), 'slot');
    return copy;
  }

  open({ pool, power, clock, directory, onWrite }: TapeOpening): Promise<Library> {
    const { room } = this;
    this.assertNoViolation();
    for (const [other, { off }] of this.#running) if (off && this.#running.delete(other)) other.kill();
    const own = room.bus().process();
    this.#running.set(own, power);
    const open: ScsiBus['open'] = async (path) => {
      const port = await own.open(path);
      return {
        close: () => port.close(),
        async execute(command) {
          const name = nameOf(command.cdb);
          if (name === 'WRITE' || name === 'WRITE FILEMARKS' || name === 'MOVE MEDIUM') power.step('library');
          power.assertOn();
          const drive = name === 'WRITE' ? room.drives.find((some) => some === room.bus().deviceAt(path)) : undefined;
          if (drive?.loaded) onWrite?.(drive.cartridge!, drive.position!, command.data);
          return port.execute(command);
        },
      };
    };
    const settings = { cartridge_size: this.options.capacityBytes };
    return openScsiLibrary({ bus: { ...own, open }, serial: room.serial, pool, clock, directory, settings });
  }

  assertNoViolation(): void {
    assert.deepEqual(this.room.violations, []);
  }
}
