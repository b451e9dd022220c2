// The right to append to cartridges and to erase them. One holder has it at a time, and passes it to all that writes.
import { Turns } from '../../../base/waiting.js';

/** It is valid only during the task that it was given to. */
class Turn {
  #held = true;

  constructor(readonly signal: AbortSignal | undefined) {}

  assertHeld(): void {
    if (!this.#held) throw new Error("The writer's turn was used after its end.");
  }

  end(): void {
    this.#held = false;
  }
}

export type { Turn };

/** With one writer at a time, a repack never erases a block that the catalog is yet to hear of. */
export class WriterTurns {
  readonly #turns = new Turns();
  #takers = 0;

  get busy(): boolean {
    return this.#turns.busy;
  }

  /** Whether somebody waits for the present turn to end. */
  get wanted(): boolean {
    return this.#takers > 1;
  }

  take<T>(task: (turn: Turn) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const hold = async (): Promise<T> => {
      const turn = new Turn(signal);
      try {
        return await task(turn);
      } finally {
        turn.end();
      }
    };
    this.#takers++;
    return this.#turns.take(hold, signal).finally(() => this.#takers--);
  }

  idle(): Promise<void> {
    return this.#turns.idle();
  }
}
