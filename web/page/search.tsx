// Search, in the language of `varve find`.
import type { JSX } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { splitLast } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import type { FoundRow } from '../../daemon/methods/query.js';
import type { Order } from '../../fs/query/conditions/vocabulary.js';
import { Button, Empty, Loading, Problem, StateTag } from './parts/controls.js';
import { Crumbs } from './parts/crumbs.js';
import { FileTable } from './parts/file-table.js';
import { count, localTime } from './parts/format.js';
import { Icon, TypeIcon } from './parts/icon.js';
import { Name } from './parts/text.js';
import { useAnswer } from './state/calls.js';
import { go, hrefOf, inDirectory, type Route } from './state/route.js';

const ORDERS: readonly (readonly [Order, string])[] = [
  ['path', 'By path'],
  ['size', 'Largest first'],
  ['last_modified', 'Longest unchanged first'],
  ['last_access', 'Longest unused first'],
];

const EXAMPLES = [
  ["name ~ '*.{tif,png}'", 'Names that match a pattern'],
  ['size > 1GB and last_access > 30d', 'Large files that nobody has read for a month'],
  ['type = file and last_modified < 1d', 'What has changed since this time yesterday'],
  ['state = resident', 'What is not in the archive yet'],
  ['state = released', 'What is only in the archive'],
  ["path ~ '**/raw/**' and not pinned", 'Conditions combine with and, or, not and brackets'],
] as const;

function Result({ row, isFirst }: { row: FoundRow; isFirst: boolean }): JSX.Element {
  const [directory, name] = splitLast(row.path);
  const to = row.type === 'directory' ? inDirectory(row.path) : inDirectory(directory, name);
  return (
    <tr>
      <th scope="row">
        <a class="row-link" href={hrefOf(to)} tabIndex={isFirst ? 0 : -1}>
          <TypeIcon type={row.type} />
          <Name of={name} />
          <span class="faint">
            <Name of={directory} />
          </span>
        </a>
      </th>
      <td class="number">{row.type === 'file' && formatSize(row.size_bytes ?? 0)}</td>
      <td class="time">{localTime(row.mtime ?? NaN)}</td>
      <td class="where">
        <StateTag state={row.state} sizeBytes={row.size_bytes ?? undefined} />
      </td>
    </tr>
  );
}

function Results({ path, at, where, order }: Route & { where: string }): JSX.Element {
  const { answer, error } = useAnswer('search', {
    path,
    at,
    where,
    order: ORDERS.find(([some]) => some === order)?.[0],
  });
  if (error) {
    const byName = `name ~ '*${where.trim()}*'`;
    return (
      <div class="padded">
        <Problem text={error} />
        {!/[=~<>'"]/.test(where) && (
          <p>
            To look for it in names, search for{' '}
            <a href={hrefOf({ where: byName })}>
              <code>{byName}</code>
            </a>
            .
          </p>
        )}
      </div>
    );
  }
  if (!answer) {
    return (
      <div class="empty">
        <Loading label="Searching…" />
        <Button label="Stop" onClick={() => go({ where: undefined })} />
      </div>
    );
  }
  const { rows, isCut } = answer;
  if (rows.length === 0) {
    return (
      <Empty icon="search" title="Nothing matches">
        <p>Letter case counts. To find what was deleted, choose an earlier instant under Files.</p>
      </Empty>
    );
  }
  return (
    <FileTable
      first={
        <th aria-live="polite">
          {isCut
            ? `The first ${rows.length} matches. Narrow the search for the rest`
            : count(rows.length, 'match', 'matches')}
        </th>
      }
    >
      {rows.map((row, index) => (
        <Result row={row} isFirst={index === 0} />
      ))}
    </FileTable>
  );
}

export function Search(route: Route): JSX.Element {
  const { path, at, where, order } = route;
  const [typed, setTyped] = useState(where ?? '');
  const [round, setRound] = useState(0);
  useEffect(() => void (where && setTyped(where)), [where]);
  useEffect(() => document.getElementById('where')?.focus(), []);
  const submit = (event: Event): void => {
    event.preventDefault();
    setRound(round + 1);
    go({ where: typed });
  };
  return (
    <section class="card search" aria-label="Search">
      <form role="search" onSubmit={submit}>
        <Icon name="search" />
        <input
          id="where"
          aria-label="Conditions"
          placeholder="name ~ '*.tif' and size > 100MB"
          maxLength={4096}
          autocomplete="off"
          autocapitalize="off"
          spellcheck={false}
          value={typed}
          onInput={(event) => setTyped(event.currentTarget.value)}
        />
        <button class="button primary">Search</button>
      </form>
      <div class="toolbar">
        <span class="faint">In</span>
        <Crumbs path={path} view="search" />
        {at && (
          <>
            <span class="then">As of {localTime(at, true)}</span>
            <Button label="Back to now" onClick={() => go({ at: undefined })} />
          </>
        )}
        <select
          aria-label="Order"
          value={order ?? ''}
          onChange={(event) => go({ order: event.currentTarget.value }, true)}
        >
          <option value="">As found</option>
          {ORDERS.map(([key, label]) => (
            <option value={key}>{label}</option>
          ))}
        </select>
      </div>
      <div class="scroll">
        {where ? (
          <Results key={JSON.stringify([path, at, where, order, round])} {...route} where={where} />
        ) : (
          <div class="padded">
            <p class="faint">
              Search takes the conditions of <code>varve find</code>. It reads only the catalog, so it loads no
              cartridge.
            </p>
            <ul class="choices">
              {EXAMPLES.map(([example, meaning]) => (
                <li>
                  <a href={hrefOf({ where: example })}>
                    <code>{example}</code> <span class="faint">{meaning}</span>
                  </a>
                </li>
              ))}
            </ul>
          </div>
        )}
      </div>
    </section>
  );
}
