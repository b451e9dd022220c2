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

  get busy(): boolean {
    return this.#turns.busy;
  }

  take<T>(task: (turn: Turn) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#turns.take(async () => {
      const turn = new Turn(signal);
      try {
        return await task(turn);
      } finally {
        turn.end();
      }
    }, signal);
  }

  idle(): Promise<void> {
    return this.#turns.idle();
  }
}
