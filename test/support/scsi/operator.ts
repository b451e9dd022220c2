// The person at a drive alone, who fetches cartridges by the labels that they have written on them.
import type { Errand } from '../../../devices/library.js';
import { SparseBytes } from '../sparse.js';
import type { FakeCartridge } from './cartridge.js';
import type { TapeRoom } from './tape-room.js';

export class Operator {
  readonly labelled = new Map<string, FakeCartridge>();

  constructor(private readonly room: TapeRoom) {}

  /** Runs the first errand, unless the drive is still in use. */
  serve(errands: readonly Pick<Errand, 'label'>[]): void {
    const [drive] = this.room.drives;
    if (drive.cartridge && errands.length > 0) this.#label(drive.cartridge);
    const isServed = ({ label }: Pick<Errand, 'label'>) => drive.loaded && this.labelled.get(label) === drive.cartridge;
    if (errands.length === 0 || drive.holdsOn || errands.some(isServed)) return;
    const { label } = errands[0];
    const used = new Set(this.labelled.values());
    const isSpare = (cartridge: FakeCartridge) => !used.has(cartridge) && cartridge.objects.length === 0;
    this.labelled.set(label, this.labelled.get(label) ?? this.room.cartridges.find(isSpare) ?? this.room.buy());
    this.insert(this.labelled.get(label)!);
  }

  /** Varve names a blank cartridge that it finds in the drive, and tells the person that name. */
  #label(cartridge: FakeCartridge): void {
    const [first] = cartridge.objects;
    const label = first instanceof SparseBytes && /"label":"(\w+)"/.exec(first.bytes().toString('latin1', 0, 200))?.[1];
    if (!label || this.labelled.get(label) === cartridge) return;
    for (const [old, bearer] of this.labelled) if (bearer === cartridge) this.labelled.delete(old);
    this.labelled.set(label, cartridge);
  }

  /** In place of what the drive holds. */
  insert(cartridge: FakeCartridge): void {
    const [drive] = this.room.drives;
    if (drive.cartridge) this.room.put(drive.cartridge, 'shelf');
    this.room.put(cartridge, 'drive');
  }
}
