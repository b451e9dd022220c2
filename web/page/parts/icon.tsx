// The page's icons, each a path on a grid of 24.
import type { JSX } from 'preact';

const RING = 'M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z';
const PATHS = {
  directory: 'M3 7a2 2 0 0 1 2-2h4l2 2.5h8a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z',
  file: 'M7 3h7l5 5v11a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2V5a2 2 0 0 1 2-2zM14 3v5h5',
  symlink: 'M5 19v-5a5 5 0 0 1 5-5h9M15 5l4 4-4 4',
  special: 'M12 3l9 9-9 9-9-9z',
  left: 'M15 6l-6 6 6 6',
  right: 'M9 6l6 6-6 6',
  plus: 'M12 6v12M6 12h12',
  minus: 'M6 12h12',
  close: 'M6 6l12 12M18 6L6 18',
  download: 'M12 4v11M7 11l5 5 5-5M5 20h14',
  restore: 'M4 5v5h5M4.5 10A8 8 0 1 1 5 16',
  recall: 'M3 15h18v6H3zM17 18h.1M12 3v8M8.5 7.5L12 11l3.5-3.5',
  view: 'M2 12c5-9 15-9 20 0-5 9-15 9-20 0zM12 9.5a2.5 2.5 0 1 0 0 5 2.5 2.5 0 0 0 0-5z',
  compare: 'M12 4v8M8 8h8M8 18h8',
  search: 'M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4 4',
  tape: 'M3 6h18v12H3zM8 10a2 2 0 1 0 0 4h8a2 2 0 1 0-2-2M10 12a2 2 0 0 0-2-2',
  good: `${RING}M8 12l3 3 5-6`,
  bad: `${RING}M9 9l6 6M15 9l-6 6`,
  warning: 'M12 4l9 16H3zM12 10v4M12 17v.1',
  clock: `${RING}M12 7v5l3 2`,
  system: `${RING}M12 3v18M12 8h5M12 12h7M12 16h5`,
  light:
    'M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8zM12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.5 1.5M19 5l-1.5 1.5M5 19l1.5-1.5M19 19l-1.5-1.5',
  dark: 'M20 14A8 8 0 1 1 10 4a7 7 0 0 0 10 10z',
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): JSX.Element {
  return (
    <svg class={`icon icon-${name}`} viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}

export function TypeIcon({ type }: { type: string | undefined }): JSX.Element {
  return <Icon name={type === 'directory' || type === 'file' || type === 'symlink' ? type : 'special'} />;
}
