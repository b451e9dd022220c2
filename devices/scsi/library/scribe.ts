// The rules by which a cartridge that is in a drive may be written.
import { formatSize } from '../../../base/text/units.js';
import { totalLength } from '../../disk/parts.js';
import { LibraryError, type NewBlock, type Stranger } from '../../library.js';
import { MOST_BLOCKS } from '../format/block-index.js';
import { LABEL_RECORDS } from '../format/label.js';
import { tapeBytes } from '../format/record.js';
import type { Tape } from '../format/tape.js';
import type { Books } from './books.js';
import { capacityOf, isWriteOnce, type Defaults } from './cartridges.js';
import type { Station } from './station.js';

/** One cartridge, as one store may write it. */
export class Scribe {
  constructor(
    private readonly books: Books,
    private readonly label: string,
    private readonly defaults: Defaults & { readonly store: string },
  ) {}

  /** Throws what the register alone shows, which spares a load. */
  checkAppend(): void {
    const { books, label } = this;
    if (books.isUnread(label)) return;
    this.#requireOwn();
    if (books.register.get(label).closed) throw this.#full();
    if (books.writeProtected.has(label)) throw new LibraryError('offline', this.#protection());
  }

  checkErase(): void {
    const { books, label } = this;
    if (isWriteOnce(books, label)) {
      throw new LibraryError('refused', `Cartridge ${label} is write-once and cannot be erased.`);
    }
    if (!books.isUnread(label)) this.#requireOwn();
  }

  async append(tape: Tape, station: Station, { build }: NewBlock): Promise<{ position: number; lengthBytes: number }> {
    const { books, label, defaults } = this;
    if (tape.pending.length === 0) await books.reconcile(label, tape, true);
    this.checkAppend();
    const text = { label, store: defaults.store, pool: books.register.get(label).pool ?? defaults.pool };
    const { sight } = tape;
    const moved = sight.kind === 'varve' && sight.pool !== text.pool && tape.isBare && !tape.medium.writeOnce;
    const fresh = sight.kind === 'blank' || moved;
    const { next = LABEL_RECORDS, spentBytes = 0, positions = [] } = fresh ? {} : (tape.contents ?? {});
    let position = next;
    // A flush names blocks by their positions, so that of a lost one is never given again.
    while (books.lossAt(label, position)) position++;

    const parts = build(position);
    const lengthBytes = totalLength(parts);
    const capacityBytes = capacityOf(books, label, defaults);
    if (tapeBytes(lengthBytes) > capacityBytes) {
      const finding = `Cartridge ${label} holds ${formatSize(capacityBytes)}, which is less than one block.`;
      throw new LibraryError('end-of-tape', `${finding} Lower cache.segment_size in varve.toml.`);
    }
    const fits = spentBytes + tapeBytes(lengthBytes) <= capacityBytes;
    if (!fits || positions.length + tape.pending.length >= MOST_BLOCKS) throw this.#full();
    if (fresh) await tape.writeLabel(text);
    for (let skipped = next; skipped < position; skipped++) await tape.skip();
    station.noteWritten(label);
    const whole = await tape.append(parts);
    if (whole) books.pendingBytes.set(label, (books.pendingBytes.get(label) ?? 0) + tapeBytes(lengthBytes));
    if (tape.warned) {
      await station.commit();
      books.register.set(label, { closed: true });
      await books.register.save();
    }
    if (!whole) throw this.#full();
    return { position, lengthBytes };
  }

  async erase(tape: Tape, station: Station): Promise<void> {
    const { books, label, defaults } = this;
    await station.commit();
    tape.requireValid();
    await books.reconcile(label, tape, true);
    this.checkErase();
    if (tape.sight.kind === 'blank') return;
    if (tape.medium.writeProtected) throw new LibraryError('retained', this.#protection());
    const pool = books.register.get(label).pool ?? defaults.pool;
    await books.change(label, tape, () => tape.erase({ label, store: defaults.store, pool }));
    books.noteErased(label);
  }

  /** `registered` is false for a stranger's cartridge that has no entry of its own. */
  async overwrite(tape: Tape, seen: Stranger, registered: boolean): Promise<void> {
    const { books, label } = this;
    const { sight, medium } = tape;
    if (registered) await books.reconcile(label, tape, false);
    if (sight.stamp !== seen.stamp) {
      throw new LibraryError('refused', `Cartridge ${label} no longer holds ${seen.holds}, and was left alone.`);
    }
    if (medium.writeOnce) throw new LibraryError('refused', `Cartridge ${label} is write-once and cannot be erased.`);
    if (medium.writeProtected) throw new LibraryError('refused', this.#protection());
    if (registered && sight.kind === 'varve') books.register.set(label, { pool: undefined });
    const erase = (): Promise<void> => tape.erase({ label, store: '', pool: '' });
    await (registered ? books.change(label, tape, erase) : erase());
    books.changed.delete(label);
  }

  #requireOwn(): void {
    const { books, label, defaults } = this;
    const { foreign, store, stamp } = books.register.get(label);
    const holds = foreign ?? (stamp !== '' && store !== defaults.store ? 'another Varve store' : undefined);
    if (holds !== undefined) {
      const advice = `To overwrite it, run \`varve library erase MNT ${label}\`.`;
      throw new LibraryError('offline', `Cartridge ${label} holds ${holds}, and is left alone. ${advice}`);
    }
    if (!books.changed.has(label)) return;
    const finding = `Cartridge ${label} is not as this machine last saw it, and was not written.`;
    throw new LibraryError('fenced', `${finding} The store compares itself with it now. Then try again.`);
  }

  #protection(): string {
    return `Cartridge ${this.label} is write-protected. Slide its tab back, and run \`varve library import\` on it.`;
  }

  #full(): LibraryError {
    return new LibraryError('end-of-tape', `Cartridge ${this.label} has no room for another block.`);
  }
}
