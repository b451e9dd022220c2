// Follows a recall to its end, and words what came of it.
import { splitLast } from '../../../base/text/names.js';
import { ROOT_NAME } from '../parts/crumbs.js';
import { count, listed } from '../parts/format.js';
import { plainName } from '../parts/text.js';
import { ask, Outage, refresh } from '../state/calls.js';
import type { Notice, Subject } from '../state/tasks.js';

const CURRENT_MS = 1500;

export async function outcomeOf(subject: Subject, job: number): Promise<Notice> {
  const name = plainName(splitLast(subject.path)[1] || ROOT_NAME);
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, CURRENT_MS));
    const left = await ask('leftToRecall', { ...subject, job }).catch((error: unknown) => {
      if (!(error instanceof Outage)) throw error;
    });
    if (!left) continue;
    refresh();
    const { files, failed, failures, away } = left;
    if (files + failed === 0) return { text: `Recalled ${name}.` };
    const cause =
      away.length > 0
        ? `It needs ${listed(away)}, which the admin brings back with \`varve library import\`.`
        : (failures[0]?.error ?? "If it was not cancelled, the admin finds the cause in the store's log.");
    const rest = count(files + failed, 'file is', 'files are');
    return { text: `The recall of ${name} has ended, but ${rest} not on disk. ${cause}`, isError: true };
  }
}
