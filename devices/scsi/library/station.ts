// One drive of a library, with the cartridge in it. It is held while it is in use, and left to others when it is idle.
import type { Cancel, Clock } from '../../../base/clock.js';
import { Turns } from '../../../base/waiting.js';
import { LibraryError } from '../../library.js';
import { isTrouble, ScsiError } from '../commands/trouble.js';
import type { TapeDrive } from '../drive/drive.js';
import { Tape } from '../format/tape.js';
import type { Books } from './books.js';

/** Whoever takes a drive again must rewind it to read the label. */
const IDLE_MS = 120_000;

export class Station {
  /** The cartridge that is in the drive, as far as is known. */
  loaded: string | undefined;
  /** Why it last failed, and when, on the monotonic clock. */
  fault: { readonly message: string; readonly atUs: number } | undefined;
  readonly #turns = new Turns();
  #tape: Tape | undefined;
  /** The cartridge whose blocks may be pending. */
  #written: string | undefined;
  #cancelIdle: Cancel | undefined;

  constructor(
    readonly drive: TapeDrive,
    private readonly books: Books,
    private readonly clock: Clock,
    private readonly closing: AbortSignal,
  ) {}

  get isBusy(): boolean {
    return this.#turns.busy;
  }

  /** Runs `work` alone on the drive, which it holds. */
  use<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#turns.take(async () => {
      this.#cancelIdle?.();
      this.closing.throwIfAborted();
      try {
        await this.drive.acquire();
        return await work();
      } catch (error) {
        await this.#recover(error);
        throw error;
      } finally {
        if (!this.closing.aborted && this.drive.isHeld)
          this.#cancelIdle = this.clock.after(IDLE_MS, () => this.#rest());
      }
    }, signal);
  }

  hasPending(label: string): boolean {
    return this.#written === label && (this.#tape?.pending.length ?? 0) > 0;
  }

  noteWritten(label: string): void {
    this.#written = label;
  }

  /** The cartridge that was opened, if nothing has disturbed the drive since. */
  async current(): Promise<Tape | undefined> {
    // While it streams, the next write hears of any disturbance.
    if (this.#tape?.isValid && this.#tape.pending.length === 0) await this.drive.state();
    if (this.#tape?.isValid === false) this.#drop(this.#disturbed());
    return this.#tape;
  }

  async open(state: 'ready' | 'unusable'): Promise<Tape> {
    const { drive, closing } = this;
    this.#drop(this.#disturbed());
    return (this.#tape = state === 'ready' ? await Tape.open(drive, closing) : Tape.unusable(drive, closing));
  }

  /** Makes the pending blocks durable. If that fails, their flush says why. */
  async commit(): Promise<void> {
    const [tape, label] = [this.#tape, this.#written];
    if (!tape || label === undefined || tape.pending.length === 0) return;
    try {
      await this.books.commit(label, tape);
    } catch (error) {
      tape.invalidate();
      this.#drop(error);
    }
    await this.#hearAlerts();
  }

  async eject(): Promise<void> {
    await this.commit();
    await this.#hearAlerts();
    this.#drop(this.#disturbed());
    await this.drive.acquire();
    await this.drive.state();
    await this.drive.unload();
  }

  /** It lets a command that is under way end, if that does not take long. */
  async close(patienceMs: number): Promise<void> {
    this.#cancelIdle?.();
    const cancel = this.clock.after(patienceMs, () => void this.drive.abandon());
    await this.#turns.take(() => this.drive.release()).finally(cancel);
  }

  #rest(): void {
    const rest = async (): Promise<void> => {
      await this.commit();
      await this.#hearAlerts();
      this.#drop(this.#disturbed());
      await this.drive.release();
    };
    if (!this.isBusy) void this.#turns.take(rest).catch(() => undefined);
  }

  async #recover(error: unknown): Promise<void> {
    if (this.#tape?.isValid === false) this.#drop(error);
    if (!(error instanceof ScsiError) || this.closing.aborted) return;
    if (isTrouble(error, 'medium', 'hardware', 'incompatible')) await this.#hearAlerts();
    // Another machine has it, so there is nothing to hold.
    if (isTrouble(error, 'taken')) await this.drive.abandon();
  }

  async #hearAlerts(): Promise<void> {
    const { drive, books, clock } = this;
    // An error here could be that of a pending block, and must not be passed over.
    if (!drive.isHeld || (this.#tape?.pending.length ?? 0) > 0) return;
    await books.noteAlerts(await drive.alerts().catch(() => []), drive.serial, this.loaded, clock.monotonicUs());
  }

  #drop(cause: unknown): void {
    if (this.#tape && this.#written !== undefined) this.books.lose(this.#written, this.#tape, cause);
    this.#tape = undefined;
  }

  #disturbed(): LibraryError {
    return new LibraryError('unreachable', `The drive ${this.drive.serial} was disturbed during a write. Try again.`);
  }
}
