// The timeline of a directory, and the controls that choose an instant on it.
import type { JSX } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { splitLast } from '../../../base/text/names.js';
import type { Answer } from '../../api.js';
import { Button, Dialog, Problem } from '../parts/controls.js';
import { localIso, localTime, msOf, span } from '../parts/format.js';
import { Icon } from '../parts/icon.js';
import { useShortcuts } from '../parts/keys.js';
import { Name } from '../parts/text.js';
import { ask, useAnswer } from '../state/calls.js';
import { go, route, type Route } from '../state/route.js';
import { attempt, notice } from '../state/tasks.js';
import { Track } from './track.js';

const CURRENT_MS = 5000;
const ZOOM_FACTOR = 4;
const NARROWEST_US = 100_000;
const PIXELS_PER_BAR = 11;

type Change = Answer<'changes'>['changes'][number];

function zoomOf(text = ''): { fromUs?: number; toUs?: number } {
  const [, from, to] = /^(\d{1,16})-(\d{1,16})?$/.exec(text) ?? [];
  return { fromUs: from ? Number(from) : undefined, toUs: to ? Number(to) : undefined };
}

/** Steps from change to change. Keys that are pressed quickly count one after the other. */
function useStepping(path: string, onStep: (change: Change | undefined) => void): (which: 'previous' | 'next') => void {
  const steps = useRef({ last: Promise.resolve(), waiting: 0, stop: new AbortController() });
  useEffect(() => {
    const stop = (steps.current.stop = new AbortController());
    return () => stop.abort();
  }, [path]);
  const step = async (which: 'previous' | 'next', signal: AbortSignal): Promise<void> => {
    const { at } = route.value;
    if (which === 'next' && at === undefined) return;
    const { changes } = await ask('changes', { path, at, which }, signal);
    if (route.value.at !== at) return;
    onStep(changes[0]);
    if (which === 'next' || changes[0]) go({ at: changes[0]?.time });
    else notice.set({ text: 'No earlier change is kept here.' });
  };
  return (which) => {
    const { current } = steps;
    const { signal } = current.stop;
    if (current.waiting > 4) return;
    current.waiting++;
    const done = current.last.then(() => step(which, signal)).finally(() => current.waiting--);
    current.last = done.catch(() => undefined);
    attempt(done.catch((error: unknown) => signal.aborted || Promise.reject(error as Error)));
  };
}

function GoTo({ bearings, onClose }: { bearings: Answer<'bearings'>; onClose: () => void }): JSX.Element {
  const { at, now, oldest, snapshots } = bearings;
  const [typed, setTyped] = useState(localIso(msOf((at ?? now).time)));
  const [problem, setProblem] = useState<string>();
  const choose = (time: string): void => {
    onClose();
    go({ at: time, zoom: undefined });
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    const ms = new Date(typed).getTime();
    if (ms > msOf(oldest.time) && ms <= msOf(now.time)) choose(new Date(ms).toISOString());
    else setProblem(`Every instant is kept from ${localTime(oldest.time, true)} until now. Choose one of those.`);
  };
  return (
    <Dialog title="Go to an instant" onClose={onClose}>
      <form class="inline" onSubmit={submit}>
        <input
          type="datetime-local"
          step={1}
          aria-label="Date and time"
          value={typed}
          autofocus
          onInput={(event) => setTyped(event.currentTarget.value)}
        />
        <button class="button primary">Go</button>
      </form>
      {problem && <Problem text={problem} />}
      {snapshots.length > 0 && <h3>Snapshots</h3>}
      <ul class="choices">
        {snapshots.toReversed().map(({ name, time }) => (
          <li key={name}>
            <button onClick={() => choose(time)}>
              <Name of={name} /> <span class="faint">{localTime(time)}</span>
            </button>
          </li>
        ))}
      </ul>
    </Dialog>
  );
}

export function Timeline({ path, at, zoom }: Route): JSX.Element {
  const [isAsking, setAsking] = useState(false);
  const [spans] = useState(() => Math.max(24, Math.min(120, Math.round(innerWidth / PIXELS_PER_BAR))));
  const shown = zoomOf(zoom);
  const placed = useAnswer('bearings', { at }, CURRENT_MS);
  const bearings = placed.answer;
  const activity = useAnswer('activity', { path, ...shown, spans }, CURRENT_MS);
  const [stepped, setStepped] = useState<Change>();
  const step = useStepping(path, setStepped);

  const zoomBy = (factor: number): void => {
    if (!bearings) return;
    const { oldest, now } = bearings;
    const { fromUs = oldest.us, toUs = now.us } = zoomOf(route.value.zoom);
    const widthUs = Math.round(Math.max(NARROWEST_US, (toUs - fromUs) * factor));
    const endUs = Math.min(now.us, Math.max(oldest.us + widthUs, (bearings.at ?? now).us + Math.round(widthUs / 2)));
    const isWhole = widthUs >= 0.9 * (now.us - oldest.us);
    go({ zoom: isWhole ? undefined : `${endUs - widthUs}-${endUs === now.us ? '' : endUs}` }, true);
  };
  // The line follows an instant that has left it.
  useEffect(() => {
    const us = (bearings?.at ?? bearings?.now)?.us;
    if (us !== undefined && (us < (shown.fromUs ?? 0) || us > (shown.toUs ?? Infinity))) zoomBy(1);
  }, [bearings && (bearings.at?.us ?? 'now')]);

  const [earlier, later] = [() => step('previous'), () => step('next')];
  const [zoomIn, zoomOut] = [() => zoomBy(1 / ZOOM_FACTOR), () => zoomBy(ZOOM_FACTOR)];
  const toNow = (): void => go({ at: undefined });
  const toOldest = (): void => go({ at: bearings?.oldest.time });
  useShortcuts({ '[': earlier, ']': later, '+': zoomIn, '-': zoomOut });
  const snapshot = bearings?.snapshots.find(({ us }) => us === bearings.at?.us);

  return (
    <section class={`card timeline ${at ? 'past' : ''}`} aria-label="Timeline">
      <div class="toolbar">
        <div class="group">
          <Button label="Previous change" hint="Previous change  [" icon="left" look="bare" onClick={earlier} />
          <Button label="Next change" hint="Next change  ]" icon="right" look="bare" disabled={!at} onClick={later} />
        </div>
        <button class="instant" title="Go to a time or a snapshot" onClick={() => setAsking(true)}>
          <Icon name="clock" />
          <span aria-live="polite">{!at ? 'Now' : bearings?.at ? localTime(bearings.at.time, true) : 'The past'}</span>
        </button>
        {at && <Button label="Back to now" onClick={toNow} />}
        {at && bearings?.at && (
          <span class="faint age" aria-live="polite">
            {span((bearings.now.us - bearings.at.us) / 1e6)} ago
            {stepped?.time === at && (
              <>
                {' '}
                · {stepped.kind} <Name of={splitLast(stepped.path)[1] || '/'} />
              </>
            )}
            {snapshot && (
              <>
                {' '}
                · snapshot <Name of={snapshot.name} />
              </>
            )}
          </span>
        )}
        <ul class="legend" aria-hidden="true">
          {['created', 'changed', 'renamed', 'deleted'].map((kind) => (
            <li class={kind}>{kind}</li>
          ))}
        </ul>
        <div class="group">
          <Button label="Zoom out" hint="Zoom out  -" icon="minus" look="bare" disabled={!zoom} onClick={zoomOut} />
          <Button label="Zoom in" hint="Zoom in  +" icon="plus" look="bare" onClick={zoomIn} />
        </div>
      </div>
      {activity.answer && bearings ? (
        <Track
          activity={activity.answer}
          bearings={bearings}
          isStale={activity.isStale}
          keys={{ ArrowLeft: earlier, ArrowRight: later, Home: toOldest, End: toNow }}
        />
      ) : (
        <div class="track">{activity.error && <Problem text={activity.error} />}</div>
      )}
      {isAsking && bearings && <GoTo bearings={bearings} onClose={() => setAsking(false)} />}
    </section>
  );
}
