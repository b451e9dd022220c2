// Shows what a restore would do, and does it once the user agrees.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from '../../../base/errors.js';
import { splitLast } from '../../../base/text/names.js';
import type { Answer } from '../../api.js';
import { Button, Dialog, Loading, Problem, Warning } from '../parts/controls.js';
import { ROOT_NAME } from '../parts/crumbs.js';
import { count, listed, localIso, localTime, msOf, octal } from '../parts/format.js';
import { Name, plainName } from '../parts/text.js';
import { ask, refresh, useAnswer } from '../state/calls.js';
import { go, route } from '../state/route.js';
import { notice, task, type Subject } from '../state/tasks.js';

type Plan = Answer<'planRestore'>;

const EFFECTS = [
  ['deleted', 'removed'],
  ['changed', 'replaced'],
  ['created', 'brought back'],
] as const;

function differences({ now, then, aclDiffers }: Plan['regrants'][number]): string {
  return [
    now.mode !== then.mode && `mode ${octal(then.mode)} instead of ${octal(now.mode)}`,
    now.owner !== then.owner && `owner ${then.owner} instead of ${now.owner}`,
    aclDiffers && 'another ACL',
  ]
    .filter(Boolean)
    .join(', ');
}

/** All that matters comes before the lists, which can be long. */
function Summary({ changes, counts, leftOut, cutOff, regranted }: Plan): JSX.Element {
  const amounts = EFFECTS.flatMap(([kind, effect]) =>
    counts[kind] > 0 ? `${count(counts[kind], 'name')} ${effect}` : [],
  );
  return (
    <>
      <p>
        {changes.length === 0 ? (
          'There is nothing to restore: it would change no name.'
        ) : (
          <strong>In all: {listed(amounts)}.</strong>
        )}{' '}
        {counts.changed + counts.deleted > 0 && 'What is there now stays in the history, for as long as that is kept.'}
        {leftOut > 0 && ` Left out, being deleted earlier or closed to you: ${count(leftOut, 'name')}.`}
      </p>
      {cutOff > 0 && (
        <Warning>
          <strong>{count(cutOff, 'file is', 'files are')} open for writing.</strong> What a program writes there after
          the restore is lost. Stop the program first.
        </Warning>
      )}
      {regranted > 0 && (
        <Warning>
          <strong>{count(regranted, 'name comes', 'names come')} back with other permissions.</strong> That can change
          who may read or write.
        </Warning>
      )}
    </>
  );
}

function Effects({ changes, counts, regrants, regranted }: Plan): JSX.Element {
  return (
    <>
      {regranted > 0 && (
        <section>
          <h3>Permissions</h3>
          <ul class="effects renamed">
            {regrants.map((regrant) => (
              <li>
                <Name of={regrant.path || '/'} />: {differences(regrant)}
              </li>
            ))}
            {regranted > regrants.length && <li>and {count(regranted - regrants.length, 'more', 'more')}</li>}
          </ul>
        </section>
      )}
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
    </>
  );
}

export function Restore({ path, at, isVersion }: Subject & { isVersion?: boolean }): JSX.Element {
  const [keepsBoth, setKeepsBoth] = useState(false);
  const [attempt, setAttempt] = useState<{ isRunning?: boolean; error?: string; round: number }>({ round: 0 });
  const label = keepsBoth && at ? localIso(msOf(at)).replace('T', ' ').replaceAll(':', '.') : undefined;
  const wanted = { path, at, isVersion, label };
  const { answer: plan, error, isStale } = useAnswer('planRestore', { ...wanted, ...{ round: attempt.round } });
  const close = (): void => task.set(undefined);
  const name = splitLast(path)[1] || ROOT_NAME;
  const restore = async ({ seal, request }: Plan): Promise<void> => {
    setAttempt({ ...attempt, isRunning: true });
    try {
      const { undoAt, cutOff } = await ask('restore', { ...wanted, seal });
      const restored = splitLast(request?.destination ?? path)[1] || ROOT_NAME;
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
  const removed = plan?.counts.deleted ?? 0;
  const actions = (
    <>
      <Button label="Cancel" onClick={close} />
      <Button
        label={
          removed > 0 ? `Remove ${count(removed, 'name')} and restore` : replaces ? 'Replace and restore' : 'Restore'
        }
        look={removed > 0 || plan?.cutOff ? 'danger' : 'primary'}
        disabled={isStale || attempt.isRunning || !plan?.changes.length}
        onClick={() => void (plan && restore(plan))}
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
        {at && isVersion
          ? `The version of ${localTime(at, true)} comes back as it last stood.`
          : `It comes back as it was ${at ? `on ${localTime(at, true)}` : 'when it was deleted'}.`}{' '}
        This loads no cartridge.
      </p>
      {at && path !== '' && (replaces || keepsBoth || error) && (
        <label class="check">
          <input type="checkbox" checked={keepsBoth} onChange={() => setKeepsBoth(!keepsBoth)} />
          Keep both: restore it under a new name
        </label>
      )}
      {attempt.error && <Problem key={attempt.round} text={attempt.error} takesFocus />}
      {isStale ? (
        <Loading label="Working out what would change…" />
      ) : plan ? (
        <>
          <Summary {...plan} />
          <Effects {...plan} />
        </>
      ) : (
        <Problem text={error ?? ''} />
      )}
    </Dialog>
  );
}
