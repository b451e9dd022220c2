// What last changed at or below a directory.
import type { JSX } from 'preact';
import { isWithin, splitLast, type Bytes } from '../../../base/text/names.js';
import type { Answer } from '../../api.js';
import { Loading, Problem } from '../parts/controls.js';
import { localTime } from '../parts/format.js';
import { Name } from '../parts/text.js';
import { useAnswer } from '../state/calls.js';
import { hrefOf, inDirectory } from '../state/route.js';

const CURRENT_MS = 5000;
const MOST_ASKED = 60;
const SAVE_US = 1_000_000;

type Change = Answer<'changes'>['changes'][number];

/** A file is created or emptied, and then written. To a person that is one change. */
function merged(latestFirst: readonly Change[]): Change[] {
  const changes: Change[] = [];
  for (const change of latestFirst) {
    const later = changes.at(-1);
    const isSameSave =
      later?.kind === 'changed' && later.path === change.path && later.timeUs - change.timeUs < SAVE_US;
    if (isSameSave && ['created', 'changed'].includes(change.kind))
      changes.splice(-1, 1, { ...later, kind: change.kind });
    else changes.push(change);
  }
  return changes;
}

export function Changes({ path, at }: { path: Bytes; at: string | undefined }): JSX.Element {
  const question = { path, at, which: 'latest' as const, limit: MOST_ASKED };
  const { answer, error, isStale } = useAnswer('changes', question, at ? undefined : CURRENT_MS);
  if (error) return <Problem text={error} />;
  if (!answer) return <Loading />;
  const relative = (some: Bytes): Bytes =>
    some !== path && isWithin(some, path) ? some.slice(path.length && path.length + 1) : some || '/';
  const changes = merged(answer.changes);
  return (
    <div class={isStale ? 'stale' : ''}>
      <ol class="events">
        {changes.map(({ kind, path: changed, from, time, type, user }) => {
          const [directory, name] = splitLast(changed);
          const to = type === 'directory' ? inDirectory(changed) : inDirectory(directory, name);
          return (
            <li class={kind}>
              <div class="what">
                <a href={hrefOf({ ...to, at: time })}>
                  <Name of={relative(changed)} />
                </a>
                <p class="faint">
                  <span>
                    {kind}{' '}
                    {from !== undefined && (
                      <>
                        from <Name of={relative(from)} />{' '}
                      </>
                    )}
                    by {user} · {localTime(time)}
                  </span>
                </p>
              </div>
            </li>
          );
        })}
      </ol>
      {!answer.complete && <p class="faint">Earlier changes take long to find. Step back on the timeline for them.</p>}
      {answer.complete && changes.length === 0 && (
        <p class="faint">The history that is kept has no change here{at && ' up to this instant'}.</p>
      )}
    </div>
  );
}
