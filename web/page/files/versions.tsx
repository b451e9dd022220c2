// The versions of one path, latest first.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Bytes } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import { Button, Loading, Problem, StateTag } from '../parts/controls.js';
import { distinctTime } from '../parts/format.js';
import { useAnswer } from '../state/calls.js';
import { go, hrefOf } from '../state/route.js';
import { attempt, download, task } from '../state/tasks.js';

const CURRENT_MS = 3000;
const PAGE = 30;

interface VersionsProps {
  readonly path: Bytes;
  /** The one that the listing shows. */
  readonly instant: string | undefined;
  readonly canRestore: boolean;
}

export function Versions({ path, instant, canRestore }: VersionsProps): JSX.Element {
  const [untilUs, setUntilUs] = useState<number>();
  // Two more than are shown, so that the last has a version with which it can be compared.
  const { answer, error } = useAnswer('versions', { path, untilUs, limit: PAGE + 2 }, CURRENT_MS);
  if (error) return <Problem text={error} />;
  if (!answer) return <Loading />;
  const { versions } = answer;
  const then = instant && untilUs === undefined ? versions.find(({ time }) => time <= instant) : undefined;
  const times = versions.map(({ time }) => time);
  const older = versions[PAGE];
  if (versions.length === 0)
    return <p class="faint">It has no version yet. One is made when a change is closed or synced.</p>;
  return (
    <>
      <ol class="events">
        {versions.slice(0, PAGE).map((version, index) => {
          const { kind, time, type, readable } = version;
          const at = version.at ?? time;
          const when = distinctTime(time, times);
          const isText = (some: typeof version): boolean =>
            some.kind === 'version' && some.type === 'file' && some.readable;
          const earlier = versions.slice(index + 1).find(isText);
          return (
            <li key={`${kind} ${time}`} class={kind === 'version' ? 'changed' : kind === 'moved' ? 'renamed' : kind}>
              <div class="what">
                <a href={hrefOf({ at: kind === 'version' ? at : time })} title="Show the directory at this instant">
                  {when}
                </a>
                <p class="faint">
                  {kind === 'deleted'
                    ? 'Deleted'
                    : kind === 'moved'
                      ? 'Renamed or moved away'
                      : type === 'file'
                        ? formatSize(version.sizeBytes)
                        : type}
                  {kind === 'version' && version.state !== 'resident' && version.state !== 'archived' && (
                    <StateTag state={version.state} />
                  )}
                  {index === 0 && untilUs === undefined && kind === 'version' && <span class="tag good">current</span>}
                  {version === then && <span class="tag warn">at this instant</span>}
                </p>
              </div>
              {kind === 'version' && (
                <div class="tools" role="group" aria-label={`Version of ${when}`}>
                  {isText(version) && (
                    <>
                      {earlier && (
                        <Button
                          label="Compare with the version before"
                          icon="compare"
                          look="bare"
                          onClick={() => go({ show: at, against: earlier.at ?? earlier.time })}
                        />
                      )}
                      <Button label="View this version" icon="view" look="bare" onClick={() => go({ show: at })} />
                      <Button
                        label="Download this version"
                        icon="download"
                        look="bare"
                        onClick={() => attempt(download({ path, at }))}
                      />
                    </>
                  )}
                  {canRestore && (readable || type !== 'file') && (
                    <Button
                      label="Restore this version"
                      icon="restore"
                      look="bare"
                      onClick={() => task.set({ kind: 'restore', path, at, isVersion: true })}
                    />
                  )}
                </div>
              )}
            </li>
          );
        })}
      </ol>
      <div class="actions">
        {untilUs !== undefined && <Button label="Latest versions" onClick={() => setUntilUs(undefined)} />}
        {older && <Button label="Older versions" onClick={() => setUntilUs(older.us)} />}
      </div>
    </>
  );
}
