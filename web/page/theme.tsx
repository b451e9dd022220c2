// The switch between the system's theme, light and dark.
import type { JSX } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { Button } from './parts/controls.js';

const NEXT = { system: 'light', light: 'dark', dark: 'system' } as const;
type Theme = keyof typeof NEXT;

/** A browser that is set to keep nothing throws at the very mention of its storage. */
function storage(): Storage | undefined {
  try {
    return localStorage;
  } catch {
    return undefined;
  }
}

export function ThemeSwitch(): JSX.Element {
  const [theme, setTheme] = useState<Theme>(
    () => Object.values(NEXT).find((some) => some === storage()?.getItem('theme')) ?? 'system',
  );
  useLayoutEffect(() => {
    document.documentElement.dataset.theme = theme;
    storage()?.setItem('theme', theme);
  }, [theme]);
  return (
    <Button
      label={`Theme: ${theme}. Switch to ${NEXT[theme]}`}
      icon={theme}
      look="bare"
      onClick={() => setTheme(NEXT[theme])}
    />
  );
}
