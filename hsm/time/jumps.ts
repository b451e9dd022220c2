// Notices jumps of the wall clock, for the admin's sake. Nothing is decided by them.

/** Smaller steps are ordinary corrections. */
export const JUMP_US = 10_000_000;
const TOLD_FOR_US = 3_600_000_000;

export interface Jump {
  /** Negative if the clock went back. */
  readonly byUs: number;
  /** It was found behind the store's last tick at mount, and not seen to move. */
  readonly atMount: boolean;
}

export class Jumps {
  #last: (Jump & { readonly seenUs: number }) | undefined;

  /** A jump that takes the clock back to where it was ends the matter. */
  note({ byUs, atMount }: Jump, seenUs: number): void {
    if (Math.abs(byUs) < JUMP_US) return;
    const last = this.#last;
    const netUs = (last?.byUs ?? 0) + byUs;
    // How long the store was not mounted is unknown, so any time past its last tick may be the right one.
    const mended = Math.abs(netUs) < JUMP_US || (last?.atMount === true && netUs > 0);
    this.#last = mended ? undefined : { byUs: this.recent(seenUs) ? netUs : byUs, atMount, seenUs };
  }

  /** A clock that stays where it jumped to is taken to be right after an hour. */
  recent(seenUs: number): Jump | undefined {
    return this.#last && seenUs - this.#last.seenUs < TOLD_FOR_US ? this.#last : undefined;
  }
}
