// Shows what a restore would do, and does it once the user agrees.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from '../../../base/errors.js';
import { joinPath, splitLast, type Bytes } from '../../../base/text/names.js';
import type { Answer } from '../../api.js';
import { Button, Dialog, Loading, Problem } from '../parts/controls.js';
import { ROOT_NAME } from '../parts/crumbs.js';
import { count, localIso, localTime, msOf } from '../parts/format.js';
import { Name, plainName } from '../parts/text.js';
import { ask, refresh, useAnswer } from '../state/calls.js';
import { go, route } from '../state/route.js';
import { notice, task, type Subject } from '../state/tasks.js';

const NAME_BYTES = 255;
const EFFECTS = [
  ['deleted', 'removed'],
  ['changed', 'replaced'],
  ['created', 'brought back'],
] as const;

/** `notes.txt` becomes `notes (2026-03-01 14.30.05).txt`. */
function besides(path: Bytes, at: string): Bytes {
  const [directory, name] = splitLast(path);
  const extension = /(?<=.)\.\w{1,16}$/s.exec(name)?.[0] ?? '';
  const ending = ` (${localIso(msOf(at)).replace('T', ' ').replaceAll(':', '.')})${extension}`;
  let end = Math.min(name.length - extension.length, NAME_BYTES - ending.length);
  // A cut must not split a character.
  while (end > 0 && /[\x80-\xbf]/.test(name.charAt(end))) end--;
  return joinPath(directory, name.slice(0, end) + ending);
}

function Effects({ changes, counts, leftOut }: Answer<'planRestore'>): JSX.Element {
  return (
    <>
      {EFFECTS.map(([kind, effect]) => {
        const shown = changes.filter((change) => change.kind === kind);
        return (
          shown.length > 0 && (
            <section>
              <h3>
                {count(counts[kind], 'name')} will be {effect}
              </h3>
              <ul class={`effects ${kind}`}>
                {shown.map(({ path }) => (
                  <li>
                    <Name of={path || '/'} />
                  </li>
                ))}
                {counts[kind] > shown.length && <li>and {count(counts[kind] - shown.length, 'more', 'more')}</li>}
              </ul>
            </section>
          )
        );
      })}
      <p class="faint">
        {changes.length === 0
          ? 'There is nothing to restore: it would change no name.'
          : counts.changed + counts.deleted > 0
            ? 'What is replaced or removed stays in the history, for as long as that is kept.'
            : 'Nothing is replaced.'}
        {leftOut > 0 && ` Left out, being deleted earlier or closed to you: ${count(leftOut, 'name')}.`}
      </p>
    </>
  );
}

export function Restore({ path, at }: Subject): JSX.Element {
  const [keepsBoth, setKeepsBoth] = useState(false);
  const [attempt, setAttempt] = useState<{ isRunning?: boolean; error?: string; round: number }>({ round: 0 });
  const wanted = { path, at, destination: keepsBoth && at ? besides(path, at) : undefined };
  const { answer: plan, error, isStale } = useAnswer('planRestore', { ...wanted, ...{ round: attempt.round } });
  const close = (): void => task.set(undefined);
  const name = splitLast(path)[1] || ROOT_NAME;
  const restore = async (seal: string): Promise<void> => {
    setAttempt({ ...attempt, isRunning: true });
    try {
      const { undoAt, cutOff } = await ask('restore', { ...wanted, seal });
      const restored = splitLast(wanted.destination ?? path)[1] || ROOT_NAME;
      const open =
        cutOff > 0 ? ` Restart the programs that were writing to ${count(cutOff, 'file')} that it replaced.` : '';
      close();
      go({ at: undefined, file: route.value.file && restored });
      refresh();
      notice.set({
        text: `Restored ${plainName(restored)}.${open}`,
        link: undoAt === null ? undefined : { label: 'See the tree before this', to: { at: undoAt } },
      });
    } catch (error) {
      setAttempt({ error: messageOf(error), round: attempt.round + 1 });
    }
  };
  const replaces = plan && plan.counts.changed + plan.counts.deleted > 0;
  const actions = (
    <>
      <Button label="Cancel" onClick={close} />
      <Button
        label={replaces ? 'Replace and restore' : 'Restore'}
        look="primary"
        disabled={isStale || attempt.isRunning || !plan?.changes.length}
        onClick={() => void (plan && restore(plan.seal))}
      />
    </>
  );
  return (
    <Dialog
      title={
        <>
          Restore <Name of={name} />
        </>
      }
      onClose={close}
      actions={actions}
    >
      <p>
        It comes back as it was {at ? `on ${localTime(at, true)}` : 'when it was deleted'}. This loads no cartridge.
      </p>
      {at && path !== '' && (replaces || keepsBoth || error) && (
        <label class="check">
          <input type="checkbox" checked={keepsBoth} onChange={() => setKeepsBoth(!keepsBoth)} />
          Keep both: restore it under a new name
        </label>
      )}
      {attempt.error && <Problem text={attempt.error} />}
      {isStale ? (
        <Loading label="Working out what would change…" />
      ) : plan ? (
        <Effects {...plan} />
      ) : (
        <Problem text={error ?? ''} />
      )}
    </Dialog>
  );
}
