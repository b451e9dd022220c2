// The second level of parts: those that write to the archive, and the gate that they must pass.
import { Shipper } from './archive/metadata/shipper.js';
import { Archiver } from './archive/writing/archiver.js';
import { SegmentWriter } from './archive/writing/segment-writer.js';
import { Basis } from './basis.js';
import { Descent } from './gate/descent.js';
import { Eraser } from './gate/eraser.js';
import { Gate } from './gate/gate.js';
import { RecoveryPoint } from './gate/recovery-point.js';
import { Protection } from './protection/protection.js';
import { LibraryRoom } from './room/library-room.js';

export class Archiving extends Basis {
  readonly libraryRoom = new LibraryRoom(this.room, this.files, this.cartridges, this.map, this.options);
  readonly protection = new Protection(this);
  readonly #descent = new Descent(this);
  readonly #eraser = new Eraser(this, this.#descent, this.protection);
  readonly writer = new SegmentWriter(this, this.#descent, this.#eraser, this.libraryRoom);
  readonly archiver = new Archiver(this, this.writer, this.protection);
  readonly #recoveryPoint = new RecoveryPoint(this, this.archiver);
  readonly shipper = new Shipper(this, this.protection, this.#descent, this.#recoveryPoint, this.writer);
  readonly gate = new Gate(this, this.#descent, this.#eraser, this.#recoveryPoint, this.shipper);
}
