// What `status` says of a wall clock that has jumped.
import { formatTime } from '../../base/text/times.js';
import { formatDuration } from '../../base/text/units.js';
import type { FileSystem } from '../../fs/file-system.js';

/** A clock that shows an earlier time has lost its setting, however long it has run since. */
const EARLIEST_US = Date.UTC(2020, 0) * 1000;

export function clockProblems({ hsm: { journal }, options }: FileSystem): string[] {
  const nowUs = options.clock.nowUs();
  if (nowUs < EARLIEST_US) {
    return [`The clock shows ${formatTime(nowUs)}, and changes are dated by it. Set it, and check its battery.`];
  }
  journal.stamp();
  const jump = journal.time.recentJump();
  if (!jump) return [];
  const span = formatDuration(Math.abs(jump.byUs) / 1000);
  const event = jump.atMount
    ? `At mount the clock was ${span} behind the last time that this store saw.`
    : `The clock jumped ${span} ${jump.byUs < 0 ? 'back' : 'ahead, or the machine slept'}.`;
  return [
    `${event} It now shows ${formatTime(nowUs)}; set it if that is wrong. ` +
      'No history is lost by it, but changes are dated by the clock. This notice ends after an hour.',
  ];
}
