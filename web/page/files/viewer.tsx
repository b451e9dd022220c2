// Shows one version as text, or what differs between two.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { splitLast, type Bytes } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import type { Text } from '../../reading.js';
import { ArchiveNeed, canBeRead } from '../actions/need.js';
import { Button, Dialog, Empty, Loading, Problem } from '../parts/controls.js';
import { distinctTime, localTime } from '../parts/format.js';
import { Inert, Name } from '../parts/text.js';
import { useAnswer } from '../state/calls.js';
import { CLOSED, go } from '../state/route.js';
import { attempt, download } from '../state/tasks.js';
import { Difference } from './difference.js';

const MOST_CHOICES = 200;

interface ViewerProps {
  readonly path: Bytes;
  readonly show: string;
  readonly against: string | undefined;
}

function Contents({ texts: [first, second], isSame }: { texts: readonly Text[]; isSame: boolean }): JSX.Element {
  if (!first || first.text === null || second?.text === null) {
    return (
      <Empty icon="file" title="This is not text">
        <p>Download it to open it in another program.</p>
      </Empty>
    );
  }
  if (second?.text === first.text) {
    return (
      <Empty
        icon={isSame ? 'good' : 'warning'}
        title={`These versions have the same text${isSame ? '' : ', in different encodings'}`}
      />
    );
  }
  if (second) return <Difference before={first.text} after={second.text} />;
  if (first.text === '') return <Empty icon="file" title="This file is empty" />;
  return (
    <>
      {first.isCut && (
        <p class="faint">This is the start of {formatSize(first.sizeBytes)}. Download it for the rest.</p>
      )}
      <pre class="code" tabIndex={0} role="region" aria-label="Contents">
        <Inert text={first.text} kept={'\n\r\t'} />
      </pre>
    </>
  );
}

/** Each choice of versions gets one of its own, so that an agreement to load a cartridge holds for that choice only. */
function Reading({ path, show, against }: ViewerProps): JSX.Element {
  const [confirmed, setConfirmed] = useState(false);
  const { answer, error, isStale } = useAnswer('texts', { path, at: against ? [against, show] : [show], confirmed });
  if (isStale)
    return (
      <Loading
        label={confirmed ? 'Waiting for the archive. Closing this withdraws what no drive has taken up.' : undefined}
      />
    );
  if (!answer) return <Problem text={error ?? ''} />;
  if (answer.texts) return <Contents texts={answer.texts} isSame={answer.isSame} />;
  return (
    <div>
      <ArchiveNeed needs={answer.needs} />
      {canBeRead(answer.needs) && <Button label="Load and show" look="primary" onClick={() => setConfirmed(true)} />}
    </div>
  );
}

export function Viewer({ path, show, against }: ViewerProps): JSX.Element {
  const { answer } = useAnswer('versions', { path, limit: MOST_CHOICES });
  const times = answer?.versions.map(({ time }) => time) ?? [];
  const choices = (answer?.versions ?? []).flatMap(({ kind, type, readable, at, time, sizeBytes }) =>
    kind === 'version' && type === 'file' && readable
      ? { at: at ?? time, label: `${distinctTime(time, times)} · ${formatSize(sizeBytes)}` }
      : [],
  );
  const options = (chosen: string | undefined): JSX.Element[] =>
    [
      ...(chosen && !choices.some(({ at }) => at === chosen)
        ? [{ at: chosen, label: chosen === 'now' ? 'Now' : `As of ${localTime(chosen, true)}` }]
        : []),
      ...choices,
    ].map(({ at, label }) => (
      <option key={at} value={at}>
        {label}
      </option>
    ));
  return (
    <Dialog wide title={<Name of={splitLast(path)[1]} />} onClose={() => go(CLOSED)}>
      <div class="inline">
        <label>
          Version
          <select value={show} onChange={(event) => go({ show: event.currentTarget.value }, true)}>
            {options(show)}
          </select>
        </label>
        <label>
          Compare with
          <select value={against ?? ''} onChange={(event) => go({ against: event.currentTarget.value }, true)}>
            <option value="">Nothing</option>
            {options(against)}
          </select>
        </label>
        <Button label="Download" icon="download" onClick={() => attempt(download({ path, at: show }))} />
      </div>
      <Reading key={JSON.stringify([path, show, against])} path={path} show={show} against={against} />
    </Dialog>
  );
}
