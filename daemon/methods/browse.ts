// The control methods behind `varve web`. Each works in short steps, and only `contents` can load a cartridge.
import { createHmac, randomBytes } from 'node:crypto';
import { z } from 'zod';
import { itemAt } from '../../base/assert.js';
import { codeOf, Failure, messageOf } from '../../base/errors.js';
import { display, splitLast, type Bytes } from '../../base/text/names.js';
import { Chronicle, type Span } from '../../fs/browse/changes.js';
import { bytesOf, costOf, requireReadable, roughStateOf } from '../../fs/browse/contents.js';
import { pageOf } from '../../fs/browse/listing.js';
import { mayRead, Sight, type Seen } from '../../fs/browse/sight.js';
import { keepUnclosed, lastStood, marksOf, namesOf, regrantsOf, type Regrant } from '../../fs/browse/stakes.js';
import { stagesOf, type Stage } from '../../fs/browse/versions.js';
import type { FileSystem } from '../../fs/file-system.js';
import { microsecondsOf, typeName } from '../../fs/inode.js';
import { FOREVER } from '../../fs/tables/schema.js';
import type { State } from '../../fs/tiering/state.js';
import { isOnline } from '../../hsm/index.js';
import type { Call } from '../control/protocol.js';
import { instantOf } from './history.js';
import { bytesShape, method } from './method.js';

/** `us` orders instants and places them on a line, whatever the clock did. `time` names one. */
export interface Moment {
  readonly us: number;
  readonly time: string;
}

export interface EntryRow {
  readonly name: Bytes;
  readonly type: string;
  readonly sizeBytes: number;
  readonly modifiedUs: number;
  readonly uid: number;
  readonly mode: number;
  /** Of a symbolic link. */
  readonly target: Bytes;
  readonly readable: boolean;
  readonly state: State | null;
  readonly tapes: readonly string[];
  /** The instant at which it is so, or null for the present. */
  readonly at: string | null;
  readonly deleted: string | null;
}

const MOST_ROWS = 500;
const MOST_SPANS = 240;
const PATIENCE_MS = { count: 500, list: 2000 };
/** With it, a digest tells nothing but whether something has changed. */
const DIGEST_KEY = randomBytes(32);

const mostNames = z.int().min(1);
const time = z.string().max(1024);
const place = { path: bytesShape, at: time.optional() };
const rows = z.int().min(1).max(MOST_ROWS);
const tick = z.int().min(0);
const range = { path: bytesShape, at: time, lengthBytes: z.int().min(0).default(Number.MAX_SAFE_INTEGER) };

function momentOf({ timeline }: FileSystem, us: number): Moment {
  return { us, time: timeline.name(us) };
}

function rowOf(sight: Sight, name: Bytes, seen: Seen): EntryRow {
  const { timeline } = sight.fs;
  const { inode, scene, deletedUs } = seen;
  const { state = null, cartridges: tapes = [] } = roughStateOf(sight, seen) ?? {};
  return {
    ...{ name, type: typeName(inode.mode), sizeBytes: inode.size, modifiedUs: microsecondsOf(inode.mtime) },
    ...{ uid: inode.uid, mode: inode.mode & 0o7777, target: inode.target, readable: mayRead(seen), state, tapes },
    at: scene.timeUs === FOREVER ? null : timeline.name(scene.timeUs),
    deleted: deletedUs === undefined ? null : timeline.name(deletedUs),
  };
}

/** Keeps the instant from being pruned while `work` looks at it. */
async function holding<T>(fs: FileSystem, at: string, work: (timeUs: number) => Promise<T>): Promise<T> {
  const timeUs = instantOf(fs, at);
  const letGo = fs.timeline.hold(timeUs);
  try {
    return await work(timeUs);
  } finally {
    letGo();
  }
}

function awayAmong({ hsm }: FileSystem, tapes: readonly string[]): string[] {
  return tapes.filter((label) => {
    const cartridge = hsm.libraries.find(label);
    return !cartridge || !isOnline(cartridge);
  });
}

/** These show an ordinary user only their part, so users may call them all. */
export const browseMethods = {
  outlook: method({}, ({ fs }, _, { signal }) => {
    const admin = !new Sight(fs, signal).access;
    return {
      admin,
      readOnly: fs.options.readOnly || fs.present.kind === 'following' || fs.hsm.journal.readOnly !== undefined,
      paused: admin && fs.options.devices.some(({ library }) => library.changer?.paused),
    };
  }),

  entry: method(place, ({ fs }, { path, at }, { signal }) => {
    const sight = new Sight(fs, signal);
    return rowOf(sight, splitLast(path)[1], sight.reach(path, sight.at(at === undefined ? at : instantOf(fs, at))));
  }),

  listing: method(
    {
      ...place,
      from: bytesShape.default(''),
      backwards: z.boolean().default(false),
      deleted: z.boolean().default(true),
      limit: rows.default(100),
    },
    ({ fs }, { path, at, ...paging }, { signal }) =>
      holding(fs, at ?? 'now', async (timeUs) => {
        const sight = new Sight(fs, signal);
        const directory = sight.reach(path, sight.at(at === undefined ? at : timeUs));
        const { entries, hasEarlier, next = null } = await pageOf(sight, path, directory, paging);
        const listed: EntryRow[] = [];
        for (const entry of entries) {
          listed.push(rowOf(sight, entry.name, entry));
          await sight.pause();
        }
        return { directory: rowOf(sight, splitLast(path)[1], directory), entries: listed, hasEarlier, next };
      }),
  ),

  /** How many names and bytes of data a tree has, counted up to `mostNames`. */
  bulk: method({ ...place, mostNames }, async ({ fs }, { path, at, mostNames }, { signal }) => {
    const sight = new Sight(fs, signal);
    const scene = sight.at(at === undefined ? at : instantOf(fs, at));
    const bulk = { names: 0, bytes: 0 };
    for await (const { inode } of namesOf(sight, path, scene, mostNames)) {
      bulk.bytes += mayRead({ inode, scene }) ? inode.dataBytes : 0;
      bulk.names++;
    }
    return bulk.names > 0 ? bulk : null;
  }),

  /** The instant from which a version had the permissions that it had last. */
  lastStood: method({ path: bytesShape, at: time }, ({ fs }, { path, at }, { signal }) =>
    holding(fs, at, async (timeUs) => fs.timeline.name(await lastStood(new Sight(fs, signal), path, timeUs))),
  ),

  /** The permissions that were different at an instant, and a digest of what `destination` holds now. */
  stakes: method(
    { path: bytesShape, at: time, destination: bytesShape, mostNames, limit: rows },
    ({ fs }, { path, at, destination, mostNames, limit }, { signal }) =>
      holding(fs, at, async (timeUs) => {
        const sight = new Sight(fs, signal);
        const digest = createHmac('sha256', DIGEST_KEY);
        const regrants: Regrant[] = [];
        let regranted = 0;
        for await (const regrant of regrantsOf(sight, path, sight.at(timeUs), mostNames)) {
          if (regranted++ < limit) regrants.push(regrant);
          digest.update(JSON.stringify(regrant));
        }
        for await (const mark of marksOf(sight, destination, mostNames)) digest.update(mark);
        return { regrants, regranted, digest: digest.digest('hex') };
      }),
  ),

  keepUnclosed: method({ path: bytesShape, mostNames }, ({ fs }, { path, mostNames }, { signal }) =>
    keepUnclosed(new Sight(fs, signal), path, mostNames),
  ),

  /** Where an instant lies among those that are kept. */
  bearings: method({ at: time.optional() }, ({ fs }, { at }) => ({
    oldest: momentOf(fs, fs.timeline.horizonUs),
    at: at === undefined ? null : momentOf(fs, instantOf(fs, at)),
    now: momentOf(fs, fs.timeline.now()),
    snapshots: fs.timeline
      .snapshots()
      .slice(-MOST_ROWS)
      .map(({ name, timeUs }) => ({ name, ...momentOf(fs, timeUs) })),
  })),

  /** Cuts what is kept of a time into equal spans, and counts the changes in each. */
  activity: method(
    { path: bytesShape, fromUs: tick.default(0), toUs: tick.default(FOREVER), spans: z.int().min(1).max(MOST_SPANS) },
    async ({ fs }, { path, fromUs, toUs, spans: wanted }, { signal }) => {
      const { horizonUs } = fs.timeline;
      const endUs = Math.max(horizonUs, Math.min(toUs, fs.timeline.now()));
      const startUs = Math.min(Math.max(fromUs, horizonUs), endUs);
      const edge = (index: number): number => startUs + Math.round(((endUs - startUs) * index) / wanted);
      const spans = Array.from({ length: wanted }, (_, index): Span => [edge(index), edge(index + 1)]);
      const tallies = await (await Chronicle.of(new Sight(fs, signal), path)).count(spans, PATIENCE_MS.count);
      return {
        start: momentOf(fs, startUs),
        bars: tallies.map((tally, index) => ({ ...tally, end: momentOf(fs, itemAt(spans, index)[1]) })),
      };
    },
  ),

  /** The `latest` changes up to an instant, or the one that comes next or came before it. */
  changes: method(
    { ...place, which: z.enum(['latest', 'next', 'previous']), limit: rows.default(1) },
    async ({ fs }, { path, at = 'now', which, limit }, { signal }) => {
      const atUs = instantOf(fs, at);
      const span: Span = which === 'next' ? [atUs, fs.timeline.now()] : [0, atUs - Number(which === 'previous')];
      const chronicle = await Chronicle.of(new Sight(fs, signal), path);
      const patienceMs = which === 'latest' ? PATIENCE_MS.list : Infinity;
      const { changes, complete } = await chronicle.list(span, which !== 'next', limit, patienceMs);
      return { changes: changes.map((change) => ({ ...change, time: fs.timeline.name(change.timeUs) })), complete };
    },
  ),

  versions: method(
    { path: bytesShape, untilUs: tick.default(FOREVER), limit: rows.default(50) },
    async ({ fs }, { path, untilUs, limit }, { signal }) => {
      const sight = new Sight(fs, signal);
      const versions: (EntryRow & Moment & Pick<Stage, 'kind'>)[] = [];
      for await (const { kind, timeUs, seen } of stagesOf(sight, path, Math.min(untilUs, fs.timeline.now()))) {
        if (versions.length === limit) return { versions, nextUs: timeUs };
        versions.push({ ...rowOf(sight, splitLast(path)[1], seen), ...momentOf(fs, timeUs), kind });
      }
      return { versions, nextUs: null };
    },
  ),

  planContents: method(range, ({ fs }, { path, at, lengthBytes }, { signal }) =>
    holding(fs, at, async (timeUs) => {
      const sight = new Sight(fs, signal);
      const seen = requireReadable(sight, path, timeUs);
      const cost = await costOf(sight, seen, lengthBytes);
      return { ...cost, away: awayAmong(fs, cost.tapes), sizeBytes: seen.inode.size, at: fs.timeline.name(timeUs) };
    }),
  ),

  /** The events are the bytes, in base64. */
  contents: method({ ...range, recall: z.boolean() }, ({ fs }, { path, at, ...wanted }, call: Call<string>) =>
    holding(fs, at, async (timeUs) => {
      const sight = new Sight(fs, call.signal);
      const seen = requireReadable(sight, path, timeUs);
      try {
        for await (const chunk of bytesOf(sight, path, seen, wanted)) await call.send(chunk.toString('base64'));
      } catch (error) {
        call.signal.throwIfAborted();
        if (codeOf(error) === 'EPERM') throw new Failure('It is only in the archive now. Ask for it again.');
        fs.options.log.error({ path: display(path), cause: messageOf(error) }, 'cannot read a file');
        // The cause may name places on the admin's side.
        throw sight.access ? new Failure("The file cannot be read. The store's log has the cause.") : error;
      }
    }),
  ),

  tapesAway: method({ tapes: z.array(z.string().max(64)).max(MOST_ROWS) }, ({ fs }, { tapes }) => awayAmong(fs, tapes)),
};
