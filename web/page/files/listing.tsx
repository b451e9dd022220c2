// One page of a directory.
import type { JSX } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { directoryOf, joinPath, type Bytes } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import type { EntryRow } from '../../../daemon/methods/browse.js';
import { Button, Empty, Loading, Problem, StateTag } from '../parts/controls.js';
import { Crumbs } from '../parts/crumbs.js';
import { FileTable } from '../parts/file-table.js';
import { localTime } from '../parts/format.js';
import { Icon, TypeIcon } from '../parts/icon.js';
import { useShortcuts } from '../parts/keys.js';
import { Name } from '../parts/text.js';
import { useAnswer } from '../state/calls.js';
import { CLOSED, go, hrefOf, inDirectory, utf8, type Route } from '../state/route.js';

const CURRENT_MS = 3000;
/** Up to this width the details lie below the listing, and it is they that are brought into view. */
const NARROW_PIXELS = 860;

interface RowProps {
  readonly directory: Bytes;
  readonly entry: EntryRow;
  readonly isSelected: boolean;
  readonly isTabStop: boolean;
}

function Row({ directory, entry, isSelected, isTabStop }: RowProps): JSX.Element {
  const { name, type, deleted } = entry;
  const to = type === 'directory' ? inDirectory(joinPath(directory, name)) : { path: directory, file: name, ...CLOSED };
  return (
    <tr class={`${deleted ? 'gone' : ''} ${isSelected ? 'selected' : ''}`}>
      <th scope="row">
        <a class="row-link" href={hrefOf(to)} tabIndex={isTabStop ? 0 : -1} aria-current={isSelected}>
          <TypeIcon type={type} />
          <Name of={name} />
        </a>
      </th>
      <td class="number">{type === 'file' && formatSize(entry.sizeBytes)}</td>
      <td class="time">{localTime(deleted ?? entry.modifiedUs / 1000)}</td>
      <td class="where">
        {deleted ? (
          <span class="state deleted">Deleted</span>
        ) : (
          <StateTag state={entry.state} sizeBytes={entry.sizeBytes} />
        )}
      </td>
    </tr>
  );
}

export function Listing({ path, at, file, from, before, deleted }: Route): JSX.Element {
  const paging = { from: before ?? from, backwards: before !== undefined, deleted: deleted !== 'hidden' };
  const { answer, question, error, isStale } = useAnswer('listing', { path, at, ...paging }, CURRENT_MS);
  const [typed, setTyped] = useState('');
  const rows = useRef<HTMLDivElement>(null);
  const up = (): void => go(inDirectory(directoryOf(path)));
  useShortcuts({ Backspace: up });
  useEffect(() => setTyped(''), [path]);
  // The link that led here has gone with its directory, and the keyboard would have to start again from the top.
  const shownPath = useRef(question?.path);
  useEffect(() => {
    const hasMoved = shownPath.current !== undefined && shownPath.current !== question?.path;
    shownPath.current = question?.path;
    const isAdrift = document.activeElement === document.body || document.activeElement === rows.current;
    if (hasMoved && isAdrift) (rows.current?.querySelector('a') ?? rows.current)?.focus();
    rows.current?.scrollTo(0, 0);
  }, [question?.path, question?.from]);

  // A file that was chosen elsewhere, as in a search, is brought into view once.
  const revealed = useRef<Bytes>(undefined);
  useEffect(() => {
    if (!answer || isStale || !file || revealed.current === joinPath(path, file)) return;
    const row = rows.current?.querySelector('.selected a');
    if (!row && from !== file && (answer.hasEarlier || answer.next !== null))
      return go({ from: file, before: undefined }, true);
    revealed.current = joinPath(path, file);
    if (innerWidth > NARROW_PIXELS) row?.scrollIntoView({ block: 'nearest' });
  }, [answer, file]);

  const jump = (text: string): void => {
    setTyped(text);
    go({ from: utf8(text), before: undefined }, true);
  };
  const entries = answer?.entries ?? [];
  const stop = entries.find(({ name }) => name === file) ?? entries[0];
  return (
    <section class="card listing" aria-label="Files">
      <div class="toolbar">
        <Crumbs path={path} view="files" />
        <label class="check">
          <input
            type="checkbox"
            checked={paging.deleted}
            onChange={() => go({ deleted: paging.deleted ? 'hidden' : undefined }, true)}
          />
          Show deleted
        </label>
        <input
          type="search"
          class="jump"
          placeholder="Jump to name"
          aria-label="Jump to name"
          maxLength={255}
          value={typed}
          onInput={(event) => jump(event.currentTarget.value)}
        />
      </div>
      {answer?.directory.deleted && (
        <p class="callout bad">
          <Icon name="warning" />
          This directory was deleted on {localTime(answer.directory.deleted, true)}.
        </p>
      )}
      <div ref={rows} tabIndex={-1} class={`scroll ${isStale ? 'stale' : ''}`} aria-busy={isStale}>
        {error ? (
          <div class="padded">
            <Problem text={error} />
            {path !== '' && <Button label="Go up" onClick={up} />}
          </div>
        ) : !answer || !question ? (
          <Loading />
        ) : entries.length === 0 ? (
          <Empty
            icon="directory"
            title={answer.hasEarlier ? 'No name comes after that' : `This directory ${at ? 'was' : 'is'} empty`}
          >
            {answer.hasEarlier && <p>Names are in the order of their bytes, so capital letters come first.</p>}
          </Empty>
        ) : (
          <FileTable first={<th>Name</th>}>
            {entries.map((entry) => (
              <Row
                key={joinPath(question.path, entry.name)}
                directory={question.path}
                entry={entry}
                isSelected={entry.name === file}
                isTabStop={entry === stop}
              />
            ))}
          </FileTable>
        )}
      </div>
      {answer && (answer.hasEarlier || answer.next !== null) && (
        <nav class="pager" aria-label="Pages">
          <Button label="First" disabled={!answer.hasEarlier} onClick={() => jump('')} />
          <Button
            label="Previous page"
            icon="left"
            disabled={!answer.hasEarlier}
            onClick={() => go({ before: entries[0]?.name ?? paging.from, from: undefined })}
          />
          <Button
            label="Next page"
            icon="right"
            disabled={answer.next === null}
            onClick={() => go({ from: answer.next ?? undefined, before: undefined })}
          />
        </nav>
      )}
    </section>
  );
}
