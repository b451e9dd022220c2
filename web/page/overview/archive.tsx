// The pools, drives and cartridges.
import type { JSX } from 'preact';
import { formatSize } from '../../../base/text/units.js';
import type { Status } from '../../../daemon/status/status.js';
import { Loading, Meter, Problem } from '../parts/controls.js';
import { count, localTime } from '../parts/format.js';
import { Icon } from '../parts/icon.js';
import { Inert } from '../parts/text.js';
import { useAnswer } from '../state/calls.js';
import { Card } from './card.js';

const CURRENT_MS = 3000;

export function Pools({ status }: { status: Status }): JSX.Element {
  const { answer: pools, error } = useAnswer('pools', {}, CURRENT_MS);
  return (
    <Card title="Pools" aside={`${formatSize(status.library.used_bytes)} in the archive`}>
      {error ? <Problem text={error} /> : !pools && <Loading />}
      <ul class="items">
        {pools?.map((pool) => {
          const { name, used_bytes: used, size_bytes: size, only_here_bytes: alone, lacking_bytes: lacking } = pool;
          const through = status.off_site.find((set) => set.pool === name)?.archived_through;
          const amount = `${formatSize(used)}${size === null ? '' : ` of ${formatSize(size)}`}`;
          const notes = [
            count(pool.cartridges, 'cartridge'),
            pool.free_bytes !== null && `${formatSize(pool.free_bytes)} free`,
            alone > 0 && `${formatSize(alone)} of data is in no other pool`,
            lacking > 0 && `${formatSize(lacking)} still to come`,
            through && `rebuilds the store as of ${localTime(through)}`,
          ];
          return (
            <li key={name}>
              <div class="line">
                <span class="name" title={pool.library ?? undefined}>
                  <strong>{name}</strong> {pool.role !== name && <span class="tag">{pool.role}</span>}{' '}
                  {pool.state !== 'online' && (
                    <span class={`tag ${pool.state === 'absent' ? 'bad' : 'warn'}`}>{pool.state}</span>
                  )}
                </span>
                <span>{amount}</span>
              </div>
              {size !== null && <Meter label={amount} parts={{ used: used / size }} />}
              <p class="faint">{notes.filter(Boolean).join(' · ')}</p>
            </li>
          );
        })}
      </ul>
    </Card>
  );
}

export function Drives({ status: { library } }: { status: Status }): JSX.Element {
  return (
    <Card title="Drives" aside={library.paused && <span class="tag warn">paused</span>}>
      {library.drives.length === 0 && <p class="faint">No pool has drives.</p>}
      <ul class="items">
        {library.drives.map(({ library: place, drive, working, loaded }) => (
          <li class="line" title={place}>
            <Icon name="tape" />
            <span class="name">Drive {drive}</span>
            {!working ? (
              <span class="tag bad">does not work</span>
            ) : loaded ? (
              <strong>{loaded}</strong>
            ) : (
              <span class="faint">empty</span>
            )}
          </li>
        ))}
      </ul>
      <p class="faint">
        Since mounting: {count(library.loads, 'load')}, {formatSize(library.bytes_read)} read,{' '}
        {formatSize(library.bytes_written)} written.
      </p>
    </Card>
  );
}

export function Cartridges({ status: { protection } }: { status: Status }): JSX.Element {
  const { answer, error } = useAnswer('shelf', {}, CURRENT_MS);
  const hidden = answer ? answer.total - answer.cartridges.length : 0;
  return (
    <Card
      title="Cartridges"
      wide
      aside={
        answer &&
        `${answer.total} in all, ${answer.cartridges.filter(({ used_bytes: used }) => used > 0).length}${hidden > 0 ? ' or more' : ''} in use`
      }
    >
      {error ? <Problem text={error} /> : !answer && <Loading />}
      {answer?.total === 0 && <p class="faint">Nothing has been archived yet.</p>}
      <ul class="shelf">
        {answer?.cartridges.map(({ label, pool, place, state, used_bytes: used, capacity_bytes: capacity }) => {
          const isLoaded = place === 'drive';
          const isWanted = protection.wanted_cartridges.includes(label);
          return (
            <li key={label} class={used === 0 ? 'blank' : ''}>
              <div class="line">
                <strong class="name">
                  <Inert text={label} />
                </strong>
                {isWanted ? (
                  <span class="tag bad">wanted</span>
                ) : isLoaded ? (
                  <span class="tag good">in a drive</span>
                ) : (
                  place !== 'slot' && <span class="tag warn">{place}</span>
                )}
              </div>
              <Meter label={`${formatSize(used)} of ${formatSize(capacity)}`} parts={{ used: used / capacity }} />
              <p class="faint">
                {pool} · {state}
                {used > 0 && ` · ${formatSize(used)}`}
              </p>
            </li>
          );
        })}
      </ul>
      {hidden > 0 && (
        <p class="faint">
          And {hidden} more, which <code>varve library status</code> lists.
        </p>
      )}
    </Card>
  );
}
