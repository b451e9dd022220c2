// The bars of the timeline, with its snapshots and the mark of the instant that is shown.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { lastOf } from '../../../base/assert.js';
import type { Answer } from '../../api.js';
import { localTime, msOf } from '../parts/format.js';
import { Name, plainName } from '../parts/text.js';
import { go } from '../state/route.js';
import { axisLabels } from './axis.js';

type Bar = Answer<'activity'>['bars'][number];

interface TrackProps {
  readonly activity: Answer<'activity'>;
  readonly bearings: Answer<'bearings'>;
  readonly isStale: boolean;
  readonly keys: Readonly<Record<string, () => void>>;
}

const KINDS = ['created', 'changed', 'renamed', 'deleted'] as const;
const BARS_PER_LABEL = 12;
/** A snapshot's name is shown if this share of the line is free after it. */
const NAME_ROOM = 0.1;

const totalOf = (bar: Bar): number => KINDS.reduce((sum, kind) => sum + bar[kind], 0);
const percent = (share: number): string => `${100 * share}%`;

function summaryOf(bar: Bar): string {
  const counts = KINDS.flatMap((kind) => (bar[kind] > 0 ? `${bar[kind].toLocaleString('en-US')} ${kind}` : []));
  if (bar.complete) return counts.join(', ') || 'No changes';
  return counts.length > 0 ? `At least ${counts.join(', ')}` : 'Not all counted. Zoom in';
}

export function Track({ activity: { start, bars }, bearings, isStale, keys }: TrackProps): JSX.Element {
  const [pointed, setPointed] = useState<number>();
  const endUs = lastOf(bars).end.us;
  const shareOf = (us: number): number => (us - start.us) / Math.max(1, endUs - start.us);
  const isIn = (us: number): boolean => us >= start.us && us <= endUs;
  const { at, now, oldest } = bearings;
  const most = Math.max(4, ...bars.map(totalOf));
  const edgesMs = [start, ...bars.map(({ end }) => end)].map(({ time }) => msOf(time));
  const snapshots = bearings.snapshots.filter(({ us }) => isIn(us));
  const bar = pointed === undefined ? undefined : bars[pointed];

  const indexOf = (share: number): number => Math.max(0, Math.min(bars.length - 1, Math.floor(share * bars.length)));
  const under = ({ clientX, currentTarget }: PointerEvent): number => {
    const { left, width } = (currentTarget as Element).getBoundingClientRect();
    return indexOf((clientX - left) / width);
  };
  const choose = (index: number, replace: boolean): void => go({ at: (bars[index]?.end ?? start).time }, replace);
  const press = (event: PointerEvent): void => {
    if (event.button !== 0) return;
    (event.currentTarget as Element).setPointerCapture(event.pointerId);
    choose(under(event), false);
  };
  const move = (event: PointerEvent): void => {
    const index = under(event);
    if (event.buttons === 1 && index !== pointed) choose(index, true);
    setPointed(index);
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    const here = indexOf(shareOf((at?.us ?? endUs) - 1));
    const byBar = {
      PageDown: () => choose(here - 1, true),
      PageUp: () => choose(Math.min(bars.length - 1, here + 1), true),
    };
    const action = { ...keys, ...byBar }[event.key];
    if (!action || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  };

  return (
    <div class={`track ${isStale ? 'stale' : ''}`}>
      <div class="flags">
        {snapshots.map(({ name, us, time }, index) => {
          const room = shareOf(snapshots[index + 1]?.us ?? endUs) - shareOf(us);
          const label = `Snapshot ${plainName(name)}, ${localTime(time)}`;
          return (
            <button
              key={name}
              style={{ left: percent(shareOf(us)) }}
              tabIndex={-1}
              title={label}
              aria-label={label}
              onClick={() => go({ at: time })}
            >
              {room > NAME_ROOM && <Name of={name} />}
            </button>
          );
        })}
      </div>
      <div
        class="bars"
        role="slider"
        tabIndex={0}
        aria-label="Instant. The arrow keys step from change to change."
        aria-valuemin={Math.floor(oldest.us / 1e6)}
        aria-valuemax={Math.ceil(now.us / 1e6)}
        aria-valuenow={Math.round((at ?? now).us / 1e6)}
        aria-valuetext={at ? localTime(at.time, true) : 'Now'}
        onPointerDown={press}
        onPointerMove={move}
        onPointerLeave={() => setPointed(undefined)}
        onKeyDown={onKeyDown}
      >
        {bars.map((some, index) => (
          <div
            class={`bar ${index === pointed ? 'pointed' : ''} ${at && some.end.us - (endUs - start.us) / bars.length >= at.us - 1 ? 'later' : ''} ${some.complete ? '' : 'uncounted'}`}
          >
            {totalOf(some) > 0 && (
              <div style={{ height: percent(Math.log1p(totalOf(some)) / Math.log1p(most)) }}>
                {KINDS.map((kind) => some[kind] > 0 && <span class={kind} style={{ flexGrow: some[kind] }} />)}
              </div>
            )}
          </div>
        ))}
        {at && isIn(at.us) && <div class="mark" style={{ left: percent(shareOf(at.us)) }} />}
        {bar && (
          <div
            class={`tip ${shareOf(bar.end.us) > 0.5 ? 'before' : ''}`}
            style={{ left: percent(shareOf(bar.end.us)) }}
          >
            <strong>{localTime(bar.end.time, true)}</strong>
            {summaryOf(bar)}
          </div>
        )}
      </div>
      <div class="axis" aria-hidden="true">
        {axisLabels(edgesMs, (endUs - start.us) / 1000, Math.max(4, bars.length / BARS_PER_LABEL)).map(
          ({ share, text }) => (
            <span style={{ left: percent(share) }}>{text}</span>
          ),
        )}
      </div>
    </div>
  );
}
