// The panel beside the listing: the selected file with its versions, or else the directory with its changes.
import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { joinPath, splitLast } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import type { Answer } from '../../api.js';
import { Button, Loading, StateTag } from '../parts/controls.js';
import { ROOT_NAME } from '../parts/crumbs.js';
import { listed, localTime, octal } from '../parts/format.js';
import { TypeIcon } from '../parts/icon.js';
import { useShortcuts } from '../parts/keys.js';
import { Name, Sentence } from '../parts/text.js';
import { useAnswer } from '../state/calls.js';
import { go, type Route } from '../state/route.js';
import { attempt, download, task } from '../state/tasks.js';
import { Changes } from './changes.js';
import { Versions } from './versions.js';

const CURRENT_MS = 3000;

function Facts({ entry }: { entry: Answer<'entry'> }): JSX.Element {
  const { type, deleted, state, tapes } = entry;
  const facts = {
    Deleted: deleted && localTime(deleted, true),
    Size: type === 'file' && formatSize(entry.sizeBytes),
    'Links to': type === 'symlink' && <Name of={entry.target} />,
    Modified: localTime(entry.modifiedUs / 1000, true),
    Owner: `${entry.owner}, mode ${octal(entry.mode)}`,
    Where: state && <StateTag state={state} sizeBytes={entry.sizeBytes} />,
    Cartridges: tapes.length > 0 && listed(tapes),
  };
  return (
    <dl class="facts">
      {Object.entries(facts).map(
        ([term, fact]) =>
          fact && (
            <>
              <dt>{term}</dt>
              <dd>{fact}</dd>
            </>
          ),
      )}
    </dl>
  );
}

function Actions({ entry, path, readOnly }: { entry: Answer<'entry'>; path: string; readOnly: boolean }): JSX.Element {
  const { type, deleted, state, readable } = entry;
  const at = entry.at ?? undefined;
  const isDirectory = type === 'directory';
  // A directory is empty by the time that it is deleted. An undelete finds what went with it.
  const restore = (): void => task.set({ kind: 'restore', path, at: isDirectory && deleted ? undefined : at });
  const canRestore = !readOnly && at !== undefined && (readable || type !== 'file');
  return (
    <div class="actions">
      {canRestore && <Button label="Restore…" icon="restore" look="primary" onClick={restore} />}
      {type === 'file' && readable && (
        <>
          <Button label="View" icon="view" onClick={() => go({ show: at ?? 'now' })} />
          <Button label="Download" icon="download" onClick={() => attempt(download({ path, at }))} />
        </>
      )}
      {(isDirectory ? !deleted : state === 'released' || state === 'partial') && (
        <Button
          label="Recall…"
          icon="recall"
          hint="Bring it back from the archive to the disk"
          onClick={() => task.set({ kind: 'recall', path, at })}
        />
      )}
      {type === 'file' && !readable && <p class="faint">You may not read this file.</p>}
      {readOnly && at !== undefined && <p class="faint">The store is read-only, so nothing can be restored.</p>}
    </div>
  );
}

export function Details({ path: directory, file, at, readOnly }: Route & { readOnly: boolean }): JSX.Element {
  const path = joinPath(directory, file ?? '');
  const { answer: entry, error, isStale } = useAnswer('entry', { path, at }, CURRENT_MS);
  const panel = useRef<HTMLElement>(null);
  const deselect = (): void => {
    // What has the focus is about to go, and the keyboard would have to start again from the top.
    if (file) document.querySelector<HTMLElement>('.rows .selected a')?.focus();
    go({ file: undefined });
  };
  useShortcuts({ Escape: deselect });
  // In a narrow window the panel is below the listing.
  useEffect(() => void (file && panel.current?.scrollIntoView({ block: 'nearest' })), [file]);
  return (
    <aside ref={panel} class="card details" aria-label="Details">
      <header>
        <TypeIcon type={file ? (entry?.type ?? 'file') : 'directory'} />
        <h2>
          <Name of={splitLast(path)[1] || ROOT_NAME} />
        </h2>
        {file && <Button label="Close the details" icon="close" look="bare" onClick={deselect} />}
      </header>
      <div class="scroll">
        {error ? (
          <p class="faint">
            <Sentence text={error} />
          </p>
        ) : entry ? (
          <div class={isStale ? 'stale' : ''} inert={isStale}>
            {file && <Facts entry={entry} />}
            <Actions entry={entry} path={path} readOnly={readOnly} />
          </div>
        ) : (
          <Loading />
        )}
        <h3>{file ? 'Versions' : at ? 'Changes up to this instant' : 'Latest changes'}</h3>
        {file ? (
          <Versions key={path} path={path} instant={at} canRestore={!readOnly} />
        ) : (
          <Changes key={path} path={path} at={at} />
        )}
      </div>
    </aside>
  );
}
