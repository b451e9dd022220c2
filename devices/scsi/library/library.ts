// Real tape as a library: a changer with its drives, or a drive alone.
import { setMaxListeners } from 'node:events';
import { unlessAborted } from '../../../base/waiting.js';
import { closedError, fencedError, offlineError, type AbsentLibrary } from '../../library-errors.js';
import { LibraryError, type Cartridge, type Claimant, type Drive, type Errand, type Library } from '../../library.js';
import type { LibraryCounters, NewBlock, Retention, Traits, Transfer } from '../../library.js';
import { WordFile } from '../../robot/word-file.js';
import type { Word } from '../../word.js';
import { cartridgeOf, isWriteOnce, type Defaults } from './cartridges.js';
import { ScsiChanger } from './changer.js';
import { estimateSeconds } from './estimate.js';
import { HandLoader } from './hand-loader.js';
import { shareHardware, type Hardware, type Site, type Work } from './hardware.js';
import { isAtHand } from './loader.js';
import { fromRegisterError } from './register.js';
import { Scribe } from './scribe.js';

export interface ScsiSettings {
  /** In bytes. */
  readonly cartridge_size?: number | undefined;
  readonly read_back?: boolean | undefined;
  readonly drives?: readonly string[] | undefined;
}

export interface ScsiOpening extends Omit<Site, 'drives'> {
  /** That of the cartridges which have none yet. */
  readonly pool: string;
  readonly settings?: ScsiSettings;
}

/** A flush stops an LTO-9 drive for about 6 s, and it writes this much in about 6 minutes. */
const FLUSH_BYTES = 128 * 2 ** 30;

/** The library is absent, and not an error, if no device has the serial number. */
export async function openScsiLibrary(opening: ScsiOpening): Promise<ScsiLibrary> {
  const { hardware, leave } = shareHardware({ ...opening, drives: opening.settings?.drives });
  try {
    await hardware.find();
    return new ScsiLibrary(hardware, leave, opening);
  } catch (error) {
    await leave();
    throw error;
  }
}

export class ScsiLibrary implements Library {
  readonly location: string;
  readonly disk: string;
  readonly changer: ScsiChanger;
  readonly #word: WordFile;
  readonly #closing = new AbortController();
  #claim: Claimant = { epoch: 0, writer: '' };
  /** Whose library it is, as of the last inventory or claim. */
  #store: string | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly hardware: Hardware,
    private readonly leave: () => Promise<void>,
    private readonly opening: ScsiOpening,
  ) {
    this.location = this.disk = hardware.location;
    this.changer = new ScsiChanger(hardware, () => this.#defaults);
    this.#word = new WordFile(opening.directory, opening.clock);
    this.#store = hardware.books.register.claimant().store;
    setMaxListeners(0, this.#closing.signal);
  }

  get traits(): Traits {
    const { loader, books } = this.hardware;
    return {
      seekCost: 'high',
      get deletion() {
        const labels = loader?.labels() ?? [];
        return labels.length > 0 && labels.every((label) => isWriteOnce(books, label)) ? 'nothing' : 'cartridge';
      },
      readsByRequest: false,
      space: 'own',
      supply: 'fixed',
      remote: false,
      portable: true,
      flushBytes: FLUSH_BYTES,
      slowFlush: true,
      slowInventory: true,
      shared: true,
      readBack: this.opening.settings?.read_back ?? true,
    };
  }

  get counters(): Readonly<LibraryCounters> {
    return this.hardware.counters;
  }

  get #defaults(): Defaults {
    const { pool, settings } = this.opening;
    return { pool, capacityBytes: settings?.cartridge_size, store: this.#store };
  }

  absence(): AbsentLibrary | undefined {
    return this.hardware.absence;
  }

  cartridges(): Cartridge[] {
    const { loader, books } = this.hardware;
    if (!loader) return [];
    const defaults = this.#defaults;
    return loader
      .labels()
      .sort()
      .map((label) => cartridgeOf(books, label, loader.placeOf(label), defaults));
  }

  drives(): Drive[] {
    return (this.hardware.loader?.stations ?? []).map((station) => ({
      working: this.hardware.isWorking(station),
      loaded: station.loaded,
      head: station.drive.position ?? 0,
    }));
  }

  freeBytes(): number {
    return this.cartridges().reduce((sum, { capacityBytes, usedBytes }) => sum + capacityBytes - usedBytes, 0);
  }

  refresh(): Promise<void> {
    return this.#whileOpen(async () => {
      await this.hardware.find();
      this.#store = this.hardware.books.register.claimant().store;
      await this.hardware.present().refresh();
    });
  }

  problems(): string[] {
    return this.hardware.problems();
  }

  errands(): Errand[] {
    return this.hardware.loader?.errands() ?? [];
  }

  positions(drive: number, label: string): Promise<number[]> {
    const { books } = this.hardware;
    return this.#whileOpen(async () => {
      if (this.#holdsNoBlocks(label)) return [];
      return this.#run(drive, label, async (tape, station) => {
        await station.commit();
        tape.requireValid();
        await books.reconcile(label, tape, true);
        books.changed.delete(label);
        return books.register.get(label).end > 0 ? [...(tape.contents?.positions ?? [])] : [];
      });
    });
  }

  read(drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer> {
    const { books } = this.hardware;
    const gone = (): LibraryError =>
      new LibraryError('bad-block', `Cartridge ${label} holds no block at ${position}, and none of Varve's at all.`);
    return this.#whileOpen(async () => {
      if (this.#holdsNoBlocks(label)) throw gone();
      const block = await this.#run(drive, label, async (tape, station) => {
        await station.commit();
        tape.requireValid();
        await books.reconcile(label, tape, false);
        if (tape.sight.kind !== 'varve' || tape.sight.label !== label) throw gone();
        return tape.read(position, maxBytes);
      });
      this.hardware.counters.blocksRead++;
      this.hardware.counters.bytesRead += block.length;
      return block;
    });
  }

  append(drive: number, label: string, block: NewBlock): Promise<number> {
    return this.#whileOpen(async () => {
      const scribe = this.#scribe(label);
      scribe.checkAppend();
      const { position, lengthBytes } = await this.#run(drive, label, (tape, station) => {
        this.#checkFence();
        return scribe.append(tape, station, block);
      });
      this.hardware.counters.bytesWritten += lengthBytes;
      return position;
    });
  }

  flush(label: string, positions: readonly number[]): Promise<void> {
    const { books } = this.hardware;
    const isListed = (position: number): boolean => position < books.register.get(label).end;
    return this.#whileOpen(async () => {
      this.#checkFence();
      if (!positions.every(isListed)) await this.hardware.commit(label);
      for (const position of positions) {
        const loss = books.lossAt(label, position);
        if (loss) throw loss;
        if (!isListed(position)) throw new LibraryError('bad-block', `Cartridge ${label} has no block at ${position}.`);
      }
    });
  }

  erase(drive: number, label: string): Promise<void> {
    return this.#whileOpen(async () => {
      const scribe = this.#scribe(label);
      scribe.checkErase();
      await this.#run(drive, label, (tape, station) => {
        this.#checkFence();
        return scribe.erase(tape, station);
      });
    });
  }

  retention(label: string): Promise<Retention | undefined> {
    const kept = { kind: 'locked', leftMs: Infinity, reason: `Cartridge ${label} is write-once.` } as const;
    return Promise.resolve(isWriteOnce(this.hardware.books, label) ? kept : undefined);
  }

  async epoch(): Promise<number> {
    return (await this.claimant()).epoch;
  }

  claimant(): Promise<Claimant> {
    return this.#whileOpen(async () => {
      await this.#requirePresent();
      return this.hardware.books.register.claimant();
    });
  }

  claim(epoch: number, writer: string, store?: string): Promise<void> {
    const { register } = this.hardware.books;
    return this.#locked(async () => {
      this.#claim = { epoch, writer, store };
      this.#checkClaim();
      if (register.claimant().epoch < epoch) await register.setClaimant(this.#claim);
      this.#store = register.claimant().store;
    });
  }

  lastWord(): Promise<Word | undefined> {
    return this.#whileOpen(async () => {
      await this.#requirePresent();
      return this.#word.read();
    });
  }

  say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    return this.#locked(async () => {
      this.#checkClaim();
      await this.#word.replace(word, mayFollow);
    });
  }

  estimateSeconds(transfers: readonly Transfer[]): number {
    return this.hardware.loader ? estimateSeconds(this.drives(), transfers) : 0;
  }

  close(): Promise<void> {
    this.#closing.abort(closedError(this.location));
    return (this.#closed ??= this.leave());
  }

  async #requirePresent(): Promise<void> {
    if (!this.hardware.loader) await this.hardware.find();
    this.hardware.present();
  }

  /** Whether that is known without a load. It throws if the cartridge is not at hand. */
  #holdsNoBlocks(label: string): boolean {
    const { books } = this.hardware;
    const loader = this.hardware.present();
    const place = loader.placeOf(label);
    if (!isAtHand(place)) throw offlineError(label, place);
    if (books.isUnread(label) || books.pendingBytes.has(label)) return false;
    return books.register.get(label).foreign !== undefined || (loader instanceof HandLoader && loader.isPlanned(label));
  }

  #scribe(label: string): Scribe {
    this.#checkFence();
    return new Scribe(this.hardware.books, label, { ...this.#defaults, store: this.#claim.store ?? '' });
  }

  #run<T>(drive: number, label: string, work: Work<T>): Promise<T> {
    return this.hardware.run(drive, label, this.#closing.signal, work);
  }

  async #whileOpen<T>(work: () => Promise<T>): Promise<T> {
    const { signal } = this.#closing;
    signal.throwIfAborted();
    return unlessAborted(work(), signal);
  }

  #locked(work: () => Promise<void>): Promise<void> {
    return this.#whileOpen(async () => {
      await this.#requirePresent();
      try {
        const unlock = await this.#word.lock('exclusive', this.#closing.signal);
        await work().finally(unlock);
      } catch (error) {
        throw fromRegisterError(error, this.opening.directory);
      }
    });
  }

  #checkFence(): void {
    this.#checkClaim();
    this.#word.check();
  }

  #checkClaim(): void {
    const { epoch, writer } = this.hardware.books.register.claimant();
    const own = this.#claim;
    if (epoch > own.epoch || (epoch > 0 && epoch === own.epoch && writer !== own.writer)) {
      throw fencedError(this.location, own.epoch, epoch);
    }
  }
}
