// The small pieces from which all views are made.
import type { ComponentChildren, JSX } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import type { State } from '../../../fs/tiering/state.js';
import { Icon, type IconName } from './icon.js';
import { Sentence } from './text.js';

interface ButtonProps {
  readonly label: string;
  readonly icon?: IconName;
  /** `bare` shows only the icon. */
  readonly look?: 'bare' | 'primary' | 'danger';
  readonly hint?: string;
  readonly disabled?: boolean;
  readonly onClick: () => void;
}

/** One that is disabled keeps the focus, so that the keyboard does not lose its place. */
export function Button({ label, icon, look, hint, disabled = false, onClick }: ButtonProps): JSX.Element {
  const isBare = look === 'bare';
  return (
    <button
      type="button"
      class={`button ${look ?? ''}`}
      aria-label={isBare ? label : undefined}
      aria-disabled={disabled}
      title={hint ?? (isBare ? label : undefined)}
      onClick={() => disabled || onClick()}
    >
      {icon && <Icon name={icon} />}
      {!isBare && label}
    </button>
  );
}

export function Empty(props: { icon: IconName; title: string; children?: ComponentChildren }): JSX.Element {
  return (
    <div class="empty">
      <Icon name={props.icon} />
      <p class="title">{props.title}</p>
      {props.children}
    </div>
  );
}

/** With `takesFocus`, a key that is pressed again cannot act on what has not been read. */
export function Problem({ text, takesFocus }: { text: string; takesFocus?: boolean }): JSX.Element {
  const ref = useRef<HTMLParagraphElement>(null);
  useLayoutEffect(() => void (takesFocus && ref.current?.focus()), [takesFocus]);
  return (
    <p ref={ref} class="callout bad" role="alert" tabIndex={takesFocus ? -1 : undefined}>
      <Icon name="warning" />
      <span>
        <Sentence text={text} />
      </span>
    </p>
  );
}

export function Warning({ children }: { children: ComponentChildren }): JSX.Element {
  return (
    <p class="callout warn">
      <Icon name="warning" />
      <span>{children}</span>
    </p>
  );
}

export function Loading({ label = 'Loading…' }: { label?: string }): JSX.Element {
  return (
    <p class="loading" role="status">
      {label}
    </p>
  );
}

export function Meter({ label, parts }: { label: string; parts: Readonly<Record<string, number>> }): JSX.Element {
  return (
    <div class="meter" role="img" aria-label={label}>
      {Object.entries(parts).map(
        ([kind, share]) => share > 0 && <span class={kind} style={{ width: `${100 * Math.min(1, share)}%` }} />,
      )}
    </div>
  );
}

const STATES: Record<State, readonly [label: string, meaning: string]> = {
  resident: ['On disk', 'resident: on disk, and not yet in the archive'],
  archived: ['Disk + archive', 'archived: on disk, and in the archive'],
  partial: ['Partly on disk', 'partial: some of it is only in the archive'],
  released: ['Archive only', 'released: reading it needs the archive'],
  lost: ['Lost', 'lost: some of it has no good copy'],
};

export function StateTag({
  state,
  sizeBytes,
}: {
  state: State | null | undefined;
  sizeBytes?: number;
}): JSX.Element | null {
  if (!state) return null;
  if (sizeBytes === 0)
    return (
      <span class="state resident" title="It is empty, so it has no data to archive">
        No data
      </span>
    );
  const [label, meaning] = STATES[state];
  return (
    <span class={`state ${state}`} title={meaning}>
      {label}
    </span>
  );
}

interface DialogProps {
  readonly title: ComponentChildren;
  readonly wide?: boolean;
  readonly onClose: () => void;
  readonly actions?: ComponentChildren;
  readonly children: ComponentChildren;
}

export function Dialog({ title, wide, onClose, actions, children }: DialogProps): JSX.Element {
  const ref = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const dialog = ref.current;
    dialog?.showModal();
    // Closing it gives the focus back to where it was.
    return () => dialog?.close();
  }, []);
  const cancel = (event: Event): void => {
    event.preventDefault();
    onClose();
  };
  return (
    <dialog ref={ref} class={wide ? 'wide' : ''} aria-labelledby={id} onCancel={cancel}>
      <header>
        <h2 id={id}>{title}</h2>
        <Button label="Close" icon="close" look="bare" onClick={onClose} />
      </header>
      <div class="body">{children}</div>
      {actions && <footer>{actions}</footer>}
    </dialog>
  );
}
