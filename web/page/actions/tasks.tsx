// The dialog of the task that waits for the user's word, and the notice of what came of the last one.
import type { JSX } from 'preact';
import { useEffect, useLayoutEffect, useRef } from 'preact/hooks';
import { splitLast } from '../../../base/text/names.js';
import { Button, Dialog, Loading, Problem } from '../parts/controls.js';
import { ROOT_NAME } from '../parts/crumbs.js';
import { count } from '../parts/format.js';
import { Name, plainName, Sentence } from '../parts/text.js';
import { ask, useAnswer } from '../state/calls.js';
import { useCell } from '../state/cell.js';
import { hrefOf } from '../state/route.js';
import { attempt, download, notice, task, type Subject } from '../state/tasks.js';
import { ArchiveNeed, canBeRead, type Need } from './need.js';
import { outcomeOf } from './outcome.js';
import { Restore } from './restore.js';

const NOTICE_MS = 10_000;

const close = (): void => task.set(undefined);
addEventListener('hashchange', close);

function Choice(props: { label: string; disabled: boolean; act: () => Promise<void> }): JSX.Element {
  const act = (): void => {
    close();
    attempt(props.act());
  };
  return (
    <>
      <Button label="Cancel" onClick={close} />
      <Button label={props.label} look="primary" disabled={props.disabled} onClick={act} />
    </>
  );
}

function Download({ path, at, needs }: Subject & { needs: readonly Need[] }): JSX.Element {
  const actions = (
    <Choice label="Load and download" disabled={!canBeRead(needs)} act={() => download({ path, at }, true)} />
  );
  return (
    <Dialog
      title={
        <>
          Download <Name of={splitLast(path)[1]} />
        </>
      }
      onClose={close}
      actions={actions}
    >
      <ArchiveNeed needs={needs} />
      {canBeRead(needs) && (
        <p class="faint">
          The download waits until the data comes. Cancelling it withdraws the request, but a drive that has taken it up
          still loads the cartridge and reads.
        </p>
      )}
    </Dialog>
  );
}

function Recall({ path, at }: Subject): JSX.Element {
  const { answer: plan, error } = useAnswer('planRecall', { path, at });
  const recall = async (): Promise<void> => {
    const { job } = await ask('recall', { path, at });
    notice.set({ text: 'The recall has started.', link: { label: 'See the queue', to: { view: 'overview' } } });
    notice.set(await outcomeOf({ path, at }, job));
  };
  const [failure] = plan?.failures ?? [];
  // Other cartridges may hold the rest, so one that is away stops only a recall that needs no other.
  const isPossible = plan && plan.files > 0 && plan.away.length < plan.tapes.length;
  const actions = (
    <Choice
      label={plan?.files ? `Recall ${count(plan.files, 'file')}` : 'Recall'}
      disabled={!isPossible}
      act={recall}
    />
  );
  return (
    <Dialog
      title={
        <>
          Recall <Name of={splitLast(path)[1] || ROOT_NAME} />
        </>
      }
      onClose={close}
      actions={actions}
    >
      {error && <Problem text={error} />}
      {!error && !plan && <Loading label="Working out what is needed…" />}
      {plan && plan.files > 0 && <ArchiveNeed needs={[{ ...plan, archivedBytes: plan.bytes, lost: false }]} />}
      {plan?.files === 0 && !failure && <p>All of it is on disk already.</p>}
      {plan && failure && (
        <Problem
          text={`${count(plan.failed, 'file')} cannot be recalled. ${plainName(failure.path)}: ${failure.error}`}
        />
      )}
    </Dialog>
  );
}

export function Tasks(): JSX.Element | null {
  const current = useCell(task);
  if (!current) return null;
  if (current.kind === 'download') return <Download {...current} />;
  return current.kind === 'restore' ? <Restore {...current} /> : <Recall {...current} />;
}

export function Notice(): JSX.Element {
  const current = useCell(notice);
  const ref = useRef<HTMLDivElement>(null);
  const dismiss = (): void => notice.set(undefined);
  // As a popover it also shows above a dialog.
  useLayoutEffect(() => ref.current?.showPopover(), [current]);
  useEffect(() => {
    // A failure may come while nobody is looking.
    const timer = current?.isError ? undefined : setTimeout(dismiss, NOTICE_MS);
    return () => clearTimeout(timer);
  }, [current]);
  return (
    <div aria-live="polite">
      {current && (
        <div ref={ref} popover="manual" class={`notice ${current.isError ? 'bad' : ''}`}>
          <span>
            <Sentence text={current.text} />
          </span>
          {current.link && (
            <a href={hrefOf(current.link.to)} onClick={dismiss}>
              {current.link.label}
            </a>
          )}
          <Button label="Dismiss" icon="close" look="bare" onClick={dismiss} />
        </div>
      )}
    </div>
  );
}
