// Keeps track of what the robot's drives are doing.
import type { LibraryError } from '../library.js';

interface Operation {
  readonly drive: number;
  readonly label: string;
  readonly controller: AbortController;
  readonly ended: Promise<void>;
}

/** The drive operations under way, so that a pause can hold them and an export, a fault or closing can fail them. */
export class Operations {
  readonly #running = new Set<Operation>();
  readonly #held = new Set<() => void>();
  #paused = false;

  get paused(): boolean {
    return this.#paused;
  }

  set paused(paused: boolean) {
    this.#paused = paused;
    this.#wake();
  }

  async run<T>(drive: number, label: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    for (const other of this.#running) {
      if (other.drive !== drive && other.label !== label) continue;
      throw new Error(`Drive ${other.drive} is still busy with cartridge ${other.label}.`);
    }
    let end = (): void => {};
    const ended = new Promise<void>((resolve) => (end = resolve));
    const operation = { drive, label, controller: new AbortController(), ended };
    this.#running.add(operation);
    try {
      return await work(operation.controller.signal);
    } finally {
      this.#running.delete(operation);
      end();
    }
  }

  async whilePaused(signal: AbortSignal): Promise<void> {
    while (this.#paused && !signal.aborted) await new Promise<void>((resolve) => this.#held.add(resolve));
    signal.throwIfAborted();
  }

  /** Resolves once they have let go of their files. */
  async fail(error: LibraryError, matches: (operation: { drive: number; label: string }) => boolean): Promise<void> {
    const failed = [...this.#running].filter(matches);
    for (const { controller } of failed) controller.abort(error);
    this.#wake();
    await Promise.all(failed.map(({ ended }) => ended));
  }

  #wake(): void {
    for (const resolve of this.#held) resolve();
    this.#held.clear();
  }
}
