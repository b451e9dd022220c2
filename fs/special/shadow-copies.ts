// The instants that Windows offers as "Previous Versions". It knows only whole seconds, and asks each about a file.
import { formatTime } from '../../base/text/times.js';
import type { FileSystem } from '../file-system.js';
import { withoutColons } from './samba.js';

const SECOND = 1e6;
const HOUR = 3600 * SECOND;
const DAY = 24 * HOUR;
/** Going back from now: so many of the spans of this length in which something changed. */
const THINNING = [
  [40, SECOND],
  [40, 60 * SECOND],
  [32, HOUR / 4],
  [48, HOUR],
  [62, DAY],
  [52, 7 * DAY],
  [40, 91 * DAY],
] as const;
const MOST_SNAPSHOTS = 128;

/** The first whole second that shows an instant's changes, as `shadow:format` in samba/varve.conf spells it. */
function nameAfter({ timeline }: FileSystem, timeUs: number): string {
  return withoutColons(formatTime(Math.ceil(timeline.wallUs(timeUs) / SECOND) * SECOND).replace(/\.\d+/, ''));
}

function* lastChanges({ tables, timeline }: FileSystem): Generator<number> {
  let untilUs = timeline.now();
  for (const [count, spanUs] of THINNING) {
    for (let left = count; left > 0; left--) {
      const lastUs = tables.catalog.value('SELECT max(time) FROM changes WHERE time <= ?', untilUs);
      if (!lastUs || lastUs <= timeline.horizonUs) return;
      yield lastUs;
      // The span ends on the wall clock's hour or day, so the same instant stands for it from one look to the next.
      untilUs = lastUs - 1 - ((timeline.wallUs(lastUs) - 1) % spanUs);
    }
  }
}

/** Before the horizon only snapshots are left, and each stands for the second that follows it. */
export function secondsKept(fs: FileSystem): Map<string, number> {
  const old = fs.timeline.snapshots().filter(({ timeUs }) => timeUs < fs.timeline.horizonUs);
  return new Map(old.map(({ timeUs }) => [nameAfter(fs, timeUs), timeUs]));
}

/** The names of a few hundred instants at most. A second that has not ended yet is among them, but does not exist. */
export function shadowCopyNames(fs: FileSystem): string[] {
  const { horizonUs, createdUs } = fs.tables.counters;
  const snapshots = fs.timeline.snapshots().slice(-MOST_SNAPSHOTS);
  const instants = [
    ...lastChanges(fs),
    ...(horizonUs > createdUs ? [horizonUs] : []),
    ...snapshots.map(({ timeUs }) => timeUs),
  ];
  return [...new Set(instants.map((timeUs) => nameAfter(fs, timeUs)))];
}
