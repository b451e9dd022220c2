// How long reads take, by the figures of LTO-9. A position counts records.
import { PRESETS } from '../../robot/presets.js';
import { estimateSeconds as estimateOnModel } from '../../robot/time-model.js';
import type { Drive, Transfer } from '../../library.js';
import { LEAD_BYTES, RECORD_BYTES } from '../format/record.js';

export function estimateSeconds(drives: readonly Drive[], transfers: readonly Transfer[]): number {
  const offsetOf = (position: number): number => LEAD_BYTES + position * RECORD_BYTES;
  return estimateOnModel(
    PRESETS.lto9,
    drives.map((drive) => ({ ...drive, head: offsetOf(drive.head) })),
    transfers.map((transfer) => ({
      ...transfer,
      position: offsetOf(transfer.position),
      // A block's first and last records are short, so the next one seems to begin later than it does.
      slackBytes: (transfer.slackBytes ?? 0) + 2 * RECORD_BYTES,
    })),
  );
}
