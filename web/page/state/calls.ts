// Asks the server, and keeps answers current while the page is in sight.
import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../../base/errors.js';
import type { Answer, CallName, Question } from '../../api.js';
import { Cell, useCell } from './cell.js';

/** However long an answer takes, the daemon spends at most this share of its time on giving it again. */
const REPEAT_SHARE = 0.05;
const RETRY_MS = 2000;

const token = new URLSearchParams(location.search).get('token') ?? '';
const edition = new Cell(0);

/** Why nothing can be asked just now. */
export const outage = new Cell<string | undefined>(undefined);

export class Outage extends Error {}

export async function ask<Name extends CallName>(
  name: Name,
  question: Question<Name>,
  signal?: AbortSignal,
): Promise<Answer<Name>> {
  const headers = { Authorization: `Bearer ${token}`, 'Content-Type': 'application/json' };
  const response = await fetch(`/api/${name}`, {
    method: 'POST',
    headers,
    body: JSON.stringify(question),
    signal,
  }).catch(() => signal?.throwIfAborted());
  const text = (await response?.text()) ?? 'The server has stopped. Run `varve web` again, and open its new address.';
  const isOut = !response || [401, 503].includes(response.status);
  outage.set(isOut ? text : undefined);
  if (response?.ok) return JSON.parse(text) as Answer<Name>;
  throw isOut ? new Outage(text) : new Error(text);
}

/** Has everything that is kept current asked for again now. */
export function refresh(): void {
  edition.set(edition.value + 1);
}

export interface Asked<Name extends CallName> {
  /** While `isStale`, these are still those of the question before. */
  readonly answer?: Answer<Name> | undefined;
  readonly question?: Question<Name> | undefined;
  readonly error?: string | undefined;
  readonly isStale: boolean;
}

/** A question that changes or goes is cancelled. With `everyMs` it is repeated. */
export function useAnswer<Name extends CallName>(
  name: Name,
  question: Question<Name> | undefined,
  everyMs?: number,
): Asked<Name> {
  const key = JSON.stringify(question);
  const [last, setLast] = useState<Omit<Asked<Name>, 'isStale'> & { key?: string }>({});
  const round = useCell(edition);
  useEffect(() => {
    if (!question) return setLast({});
    const stop = new AbortController();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const later = (delayMs: number): void => {
      timer = setTimeout(() => (document.hidden ? later(RETRY_MS) : void run()), delayMs);
    };
    const run = async (): Promise<void> => {
      const startMs = performance.now();
      try {
        const answer = await ask(name, question, stop.signal);
        if (stop.signal.aborted) return;
        setLast({ key, question, answer });
      } catch (error) {
        if (stop.signal.aborted) return;
        if (error instanceof Outage) return later(RETRY_MS);
        setLast({ key, question, error: messageOf(error) });
      }
      if (everyMs) later(Math.max(everyMs, (performance.now() - startMs) / REPEAT_SHARE));
    };
    void run();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [name, key, everyMs, everyMs && round]);
  return { ...last, isStale: last.key !== key };
}
