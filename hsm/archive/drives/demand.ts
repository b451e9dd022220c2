// Who a read from the archive is for.
import type { Bytes } from '../../../base/text/names.js';

/** A process or a job that wants data. */
export interface Asker {
  readonly uid: number;
  /** Either is undefined if it is not known. */
  readonly pid: number | undefined;
  readonly program: string | undefined;
  /** The file for whose sake it wants a segment. */
  fileIn(segment: number): Bytes | undefined;
}

/** All who want one segment. More may join while it waits. */
export class Demand {
  readonly askers = new Set<Asker>();
  /** Set by the scheduler in whose queue it waits. */
  onJoin: ((asker: Asker) => void) | undefined;

  constructor(
    readonly segment: number,
    first?: Asker,
  ) {
    if (first) this.askers.add(first);
  }

  join(asker: Asker): void {
    this.askers.add(asker);
    this.onJoin?.(asker);
  }
}
