// Chooses the round times that label the timeline.
import { itemAt } from '../../../base/assert.js';

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const STEPS_MS = [
  ...[1, 2, 5, 15, 30].flatMap((count) => [count * SECOND, count * MINUTE]),
  ...[1, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 4, 7, 14, 28, 91, 182, 364, 1820].map((count) => count * DAY),
].sort((a, b) => a - b);

function labelOf(localMs: number, stepMs: number): string {
  const isDay = localMs % DAY === 0;
  const parts: Intl.DateTimeFormatOptions = isDay
    ? { day: 'numeric', month: 'short', year: stepMs > 28 * DAY ? 'numeric' : undefined }
    : { hour: '2-digit', minute: '2-digit', second: stepMs < MINUTE ? '2-digit' : undefined };
  return new Date(localMs).toLocaleString(undefined, { ...parts, timeZone: 'UTC' });
}

/**
 * `edgesMs` are what the clock showed at the edges of the bars. It may have been set back between two, so each bar is
 * looked at by itself. A `share` is a place on the line, from 0 to 1.
 */
export function axisLabels(
  edgesMs: readonly number[],
  spanMs: number,
  most: number,
): { share: number; text: string }[] {
  const stepMs = STEPS_MS.find((step) => spanMs / step <= most) ?? spanMs;
  const local = edgesMs.map((ms) => ms - new Date(ms).getTimezoneOffset() * MINUTE);
  const labels: { share: number; text: string }[] = [];
  for (let bar = 1; bar < local.length; bar++) {
    const [start, end] = [itemAt(local, bar - 1), itemAt(local, bar)];
    const round = Math.floor(end / stepMs) * stepMs;
    const share = (bar - 1 + (round - start) / (end - start)) / (local.length - 1);
    const hasRoom = share - (labels.at(-1)?.share ?? -1) > 0.8 / most && share > 0.3 / most && share < 1 - 0.3 / most;
    if (round > start && hasRoom) labels.push({ share, text: labelOf(round, stepMs) });
  }
  return labels;
}
