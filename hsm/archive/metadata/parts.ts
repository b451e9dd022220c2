// Cuts the pieces of a batch into the parts that become its segments.
import type { Clock } from '../../../base/clock.js';
import type { SliceBytes } from '../../cache/disk.js';
import { runningSums } from '../../checksum.js';
import { framePiece } from '../format/batch.js';

const STREAM_SLICE_BYTES = 2 ** 20;

export interface Part {
  /** Metadata travels as slices without ids, and so gets the same checksums, compression and encryption as data. */
  readonly slices: readonly SliceBytes[];
  /** The size of the pieces that begin in it. */
  readonly pieceBytes: number;
  readonly last: boolean;
}

/** Others are served after each piece and each slice. `onEnd` is called once the last piece has been taken. */
export async function* partsOf(
  pieces: Iterable<Buffer>,
  partBytes: number,
  clock: Clock,
  onEnd: () => void,
): AsyncGenerator<Part> {
  let slices: SliceBytes[] = [];
  let gathered: Buffer[] = [];
  let [filled, pieceBytes] = [0, 0];
  const cut = (): void => {
    const bytes = Buffer.concat(gathered);
    if (bytes.length > 0) slices.push({ id: 0, bytes, sums: runningSums(bytes) });
    gathered = [];
  };
  for (const piece of pieces) {
    pieceBytes += piece.length;
    for (let rest of framePiece(piece)) {
      while (rest.length > 0) {
        if (filled === partBytes) {
          yield { slices, pieceBytes, last: false };
          [slices, filled, pieceBytes] = [[], 0, 0];
        }
        const room = Math.min(partBytes - filled, STREAM_SLICE_BYTES - (filled % STREAM_SLICE_BYTES));
        const taken = rest.subarray(0, room);
        gathered.push(taken);
        [rest, filled] = [rest.subarray(room), filled + taken.length];
        if (taken.length < room) continue;
        cut();
        await clock.breathe();
      }
    }
    await clock.breathe();
  }
  onEnd();
  cut();
  yield { slices, pieceBytes, last: true };
}
