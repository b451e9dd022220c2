// The life of one path, latest first: its versions, and the times at which it was left empty.
import { lastOf } from '../../base/assert.js';
import { splitLast, splitPath, type Bytes } from '../../base/text/names.js';
import { wasDeleted } from '../history/saves.js';
import { latestVersionsOf, type Holding } from '../history/versions.js';
import { ROOT_INO, S_IFDIR } from '../inode.js';
import type { Link } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import type { Seen, Sight } from './sight.js';

export interface Stage {
  readonly kind: 'version' | 'deleted' | 'moved';
  readonly timeUs: number;
  /** For the end of a file, what it was last. */
  readonly seen: Seen;
}

const PAGE = 128;
/** An editor's save may leave a name empty for this long, which is no end of the file to its writer. */
const SAVE_GAP_US = 100_000;

/** As `holdings`, latest first and a page at a time, since a name may have been used again without end. */
export async function* holdingsOf(sight: Sight, path: Bytes, untilUs: number): AsyncGenerator<Holding> {
  const { entries, counters } = sight.fs.tables;
  const names = splitPath(path);
  const pending: { holding: Holding; beforeUs: number }[] = [];
  const push = (holding: Holding, beforeUs = Math.min(holding.toUs, untilUs + 1)): number =>
    pending.push({ holding, beforeUs });
  push({ ino: ROOT_INO, type: S_IFDIR, fromUs: 0, toUs: FOREVER, via: [] });
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { ino: dir, type, fromUs, toUs, via } = next.holding;
    const name = names[via.length];
    if (name === undefined) yield next.holding;
    else if (type === S_IFDIR) {
      const page = entries.tenures(dir, name, Math.max(fromUs, counters.horizonUs), next.beforeUs, PAGE);
      if (page.length === PAGE) push(next.holding, lastOf(page).bornUs);
      for (const { ino, type, bornUs, diedUs } of page.reverse()) {
        push({ ino, type, fromUs: Math.max(fromUs, bornUs), toUs: Math.min(toUs, diedUs), via: [...via, dir] });
      }
    }
    await sight.pause();
  }
}

/** A move out of the caller's sight looks like a deletion, as it does on the mount. */
function endOf(sight: Sight, path: Bytes, { ino, type, fromUs, toUs, via }: Holding): Stage | undefined {
  const seen = sight.find(path, sight.at(toUs - 1));
  if (!seen) return undefined;
  const { rights, view } = sight.at(toUs);
  const isInSight = (link: Link): boolean => {
    const to = rights?.pathOf(link);
    return !rights || (to !== undefined && rights.discover(to, path) !== undefined);
  };
  const tenure = { name: splitLast(path)[1], ino, type, bornUs: fromUs, diedUs: toUs };
  const isMoved = !wasDeleted(sight.fs.tables, lastOf(via), tenure) && view.links(ino).slice(0, PAGE).some(isInSight);
  return { kind: isMoved ? 'moved' : 'deleted', timeUs: toUs, seen };
}

/** Those at or before `untilUs` that the caller could have seen. */
export async function* stagesOf(sight: Sight, path: Bytes, untilUs: number): AsyncGenerator<Stage> {
  const { tables } = sight.fs;
  let refilledUs = FOREVER;
  for await (const holding of holdingsOf(sight, path, untilUs + SAVE_GAP_US)) {
    const { fromUs, toUs, type } = holding;
    const hasEnded = type !== S_IFDIR && toUs <= untilUs && refilledUs - toUs > SAVE_GAP_US;
    refilledUs = fromUs;
    const end = hasEnded && endOf(sight, path, holding);
    if (end) yield end;
    for (let latestUs = untilUs; latestUs >= fromUs;) {
      const times = latestVersionsOf(tables, holding, latestUs, PAGE).filter((timeUs) => timeUs <= latestUs);
      for (const timeUs of times) {
        const seen = sight.find(path, sight.at(Math.max(timeUs, tables.counters.horizonUs)));
        if (seen) yield { kind: 'version', timeUs, seen };
        await sight.pause();
      }
      latestUs = (times[PAGE - 1] ?? fromUs) - 1;
    }
  }
}
