// What the keyboard does beyond Tab and Enter.
import { useEffect } from 'preact/hooks';

/** Keys that act anywhere but in a text field or a dialog. */
export function useShortcuts(actions: Readonly<Record<string, () => void>>): void {
  useEffect(() => {
    const act = (event: KeyboardEvent): void => {
      const isTyping = event.target instanceof Element && event.target.closest('input:not([type=checkbox]), select');
      // Many layouts need AltGr for a bracket, which some systems report as Ctrl with Alt.
      const isChord = event.metaKey || (event.ctrlKey && !event.altKey);
      if (isTyping || isChord || !Object.hasOwn(actions, event.key) || document.querySelector('dialog[open]')) return;
      event.preventDefault();
      actions[event.key]?.();
    };
    addEventListener('keydown', act);
    return () => removeEventListener('keydown', act);
  });
}

/** Moves the focus among the links of a table's rows. Tab passes over all but one of them. */
export function moveAmongRows(event: KeyboardEvent): void {
  if (!(event.currentTarget instanceof Element) || event.altKey) return;
  const links = [...event.currentTarget.querySelectorAll<HTMLElement>('a.row-link')];
  const at = links.findIndex((link) => link.closest('tr')?.contains(document.activeElement));
  const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: links.length - 1 }[event.key];
  if (to === undefined) return;
  event.preventDefault();
  links[to]?.focus();
}
