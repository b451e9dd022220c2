// Whether the store is safe, and where its data is.
import type { JSX } from 'preact';
import { formatSize } from '../../../base/text/units.js';
import type { Status } from '../../../daemon/status/status.js';
import { Loading, Meter, Problem, Warning } from '../parts/controls.js';
import { count, localTime, span } from '../parts/format.js';
import { Icon } from '../parts/icon.js';
import { Sentence } from '../parts/text.js';
import type { Asked } from '../state/calls.js';
import { Cartridges, Drives, Pools } from './archive.js';
import { Card } from './card.js';
import { Queue } from './queue.js';
import { concernsOf, survivesAll } from './verdict.js';

function Figures({ figures }: { figures: Readonly<Record<string, string | false>> }): JSX.Element {
  return (
    <dl class="figures">
      {Object.entries(figures).map(
        ([term, figure]) =>
          figure && (
            <div>
              <dt>{term}</dt>
              <dd>{figure}</dd>
            </div>
          ),
      )}
    </dl>
  );
}

function Protection({ status }: { status: Status }): JSX.Element {
  const { protection, lag_seconds: lag } = status;
  const losses = {
    'the disk': protection.survives_disk_loss,
    'any one cartridge': protection.survives_cartridge_loss,
    'a whole library': protection.survives_library_loss,
  };
  const when = (time: string | null, otherwise: string): string => (time ? localTime(time) : otherwise);
  return (
    <Card title="Protection" wide>
      <ul class="losses">
        {Object.entries(losses).map(([loss, survives]) => (
          <li class={survives ? 'good' : loss === 'the disk' ? 'warn' : ''}>
            <Icon name={survives ? 'good' : 'bad'} />
            <span>
              <strong>{survives ? 'Survives' : 'Does not survive'}</strong> the loss of {loss}
            </span>
          </li>
        ))}
      </ul>
      <p class="faint">
        <Sentence text={protection.summary} />
      </p>
      <Figures
        figures={{
          'Archived through': when(status.archived_through, 'Nothing yet'),
          'Last verified': when(protection.last_verified, 'Never'),
          'Last good drill': when(protection.last_drill, 'Never'),
          Migrator: status.migrator.running ? 'Running' : 'Not running',
          'Behind the writer': lag !== null && span(lag),
        }}
      />
    </Card>
  );
}

function Disk({ status: { cache, history } }: { status: Status }): JSX.Element {
  const { used_bytes: used, limit_bytes: limit } = cache;
  const unarchived = Math.min(used, cache.unarchived_bytes);
  const amount = `${formatSize(used)} of ${formatSize(limit)}`;
  return (
    <Card title="On disk" aside={amount}>
      <Meter label={amount} parts={{ used: (used - unarchived) / limit, unarchived: unarchived / limit }} />
      <ul class="legend">
        <li class="used">archived</li>
        <li class="unarchived">not archived yet</li>
        <li class="free">free</li>
      </ul>
      <Figures
        figures={{
          'Not archived yet': formatSize(cache.unarchived_bytes),
          'Only in history': history.bytes === null ? 'Being counted' : formatSize(history.bytes),
        }}
      />
      <p class="faint">
        History reaches back to {localTime(history.oldest)}, and is kept{' '}
        {history.retention_seconds === null ? 'forever' : `for ${span(history.retention_seconds)}`}. It has{' '}
        {count(history.snapshots, 'snapshot')}.
      </p>
    </Card>
  );
}

export function Overview({ admin, asked }: { admin: boolean; asked: Asked<'status'> }): JSX.Element {
  const { answer: status, error } = asked;
  if (!admin) {
    return (
      <div class="overview">
        <p class="callout wide">
          Only root and the owner of the store can see its protection, pools, cartridges and drives.
        </p>
        <Queue admin={false} />
      </div>
    );
  }
  if (!status) return error ? <Problem text={error} /> : <Loading />;
  const concerns = concernsOf(status);
  return (
    <div class="overview">
      <section class="wide" aria-label="Attention">
        {concerns.length === 0 && (
          <p class={`callout ${survivesAll(status) ? 'good' : ''}`}>
            {survivesAll(status) && <Icon name="good" />}
            Nothing needs attention.
          </p>
        )}
        {concerns.map((line) => (
          <Warning>
            <Sentence text={line} />
          </Warning>
        ))}
      </section>
      <Protection status={status} />
      <Disk status={status} />
      <Pools status={status} />
      <Drives status={status} />
      <Queue admin />
      <Cartridges status={status} />
    </div>
  );
}
