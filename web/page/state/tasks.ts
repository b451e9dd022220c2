// What the user has begun and must still confirm, and the last word on what they did.
import { messageOf } from '../../../base/errors.js';
import type { Bytes } from '../../../base/text/names.js';
import type { Plan } from '../../reading.js';
import { ask } from './calls.js';
import { Cell } from './cell.js';
import type { Route } from './route.js';

export interface Subject {
  readonly path: Bytes;
  readonly at: string | undefined;
}

export type Task = Subject &
  (
    | { readonly kind: 'restore'; readonly isVersion?: boolean }
    | { readonly kind: 'recall' }
    | { readonly kind: 'download'; readonly needs: readonly Plan[] }
  );

export interface Notice {
  readonly text: string;
  readonly isError?: boolean;
  readonly link?: { readonly label: string; readonly to: Partial<Route> } | undefined;
}

export const task = new Cell<Task | undefined>(undefined);
export const notice = new Cell<Notice | undefined>(undefined);

/** Shows what goes wrong in something that the user has set off. */
export function attempt(work: Promise<unknown>): void {
  work.catch((error: unknown) => notice.set({ text: messageOf(error), isError: true }));
}

export async function download({ path, at }: Subject, confirmed = false): Promise<void> {
  const { needs, url } = await ask('download', { path, at, confirmed });
  // What is agreed to is that very version, whatever is written meanwhile.
  task.set(needs && { kind: 'download', path, at: needs[0]?.at, needs });
  if (url) Object.assign(document.createElement('a'), { href: url, download: '' }).click();
}
