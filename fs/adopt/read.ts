// Rebuilds another store in a scratch catalog, and gives its tree as items. It only reads that store's library.
import { Corruption, Failure, messageOf, UsageError } from '../../base/errors.js';
import { display, fromText } from '../../base/text/names.js';
import { borrow, closeDevices, MissingCartridges, Source, type Device } from '../../hsm/index.js';
import { FileSystem, type FileSystemOptions } from '../file-system.js';
import { isDirectory, isRegular } from '../inode.js';
import { viewAt, type View } from '../view.js';
import { ADOPTION_LIMITS, indexShape, type Item, type Omission, type Survey } from './items.js';
import { Walk } from './walk.js';

export interface Selection {
  /** Which store, if the archive holds several: its id, or the start of it. */
  readonly storeId?: string | undefined;
  /** A time or a snapshot of that store. Without it, the latest instant that its archive holds whole. */
  readonly at?: string | undefined;
  /** Goes on although some metadata or data cannot be read. */
  readonly allowMissing: boolean;
}

/** A store erases what it no longer needs in its own archive, whatever an adopted tree still needs there. */
export function ownArchive(library: string): UsageError {
  return new UsageError(
    `${library} is this store's own archive. To bring back its past, use \`varve restore\`. ` +
      'If another copy of the store wrote it, `varve rebuild` it into a new directory and copy from there.',
  );
}

/** An empty catalog and directory, which the caller throws away afterwards, and the source's key. */
export type ReadingOptions = Pick<FileSystemOptions, 'catalog' | 'directory' | 'clock' | 'log' | 'key' | 'timeZone'>;

const STEPS_PER_PROGRESS = 1024;
const SCRATCH = { limitBytes: 2 ** 30, segmentBytes: 2 ** 24, compress: false, followerGraceMs: 0 };

function examples(texts: Iterable<string>): string[] {
  return [...texts].slice(0, ADOPTION_LIMITS.examples).map((text) => text.slice(0, ADOPTION_LIMITS.textLength));
}

/** Goes through the whole tree once, so that nothing is begun that cannot be finished. */
function* surveyOf(fs: FileSystem, view: View): Generator<Item, Omit<Survey, 'at' | 'problems'>> {
  const counts = { names: 0, nodes: 0, files: 0, directories: 0, extents: 0, bytes: 0, attributeBytes: 0 };
  const omitted = new Map<Omission, Survey['omitted'][number]>();
  const omit = (reason: Omission, path: string): void => {
    const tally = omitted.get(reason) ?? { reason, count: 0, paths: [] };
    if (tally.paths.length < ADOPTION_LIMITS.examples && !tally.paths.includes(path)) tally.paths.push(path);
    omitted.set(reason, { ...tally, count: tally.count + 1 });
  };
  const walk = new Walk(fs.hsm, view);
  let [steps, lastSlice, lastSegment] = [0, 0, 0];
  for (const step of walk.steps()) {
    if (++steps % STEPS_PER_PROGRESS === 0) yield { is: 'progress' };
    if (step.is === 'omitted') omit(step.reason, step.path);
    if (step.is === 'link' || step.is === 'node') counts.names++;
    if (step.is === 'node') {
      counts.nodes++;
      counts.files += Number(isRegular(step.node));
      counts.directories += Number(isDirectory(step.node));
    }
    if (step.is === 'node' || step.is === 'more') {
      for (const [name, value] of step.attributes) counts.attributeBytes += name.length + value.length;
      for (const { length, slice } of step.extents) {
        counts.extents++;
        counts.bytes += length;
        [lastSlice, lastSegment] = [Math.max(lastSlice, slice.id), Math.max(lastSegment, slice.segment)];
      }
    }
    const { names, extents } = ADOPTION_LIMITS;
    if (counts.names > names || counts.extents > extents || steps > 2 * names) {
      throw new Failure(`The tree has more than ${names} names or ${extents} extents, which is the limit.`);
    }
  }
  const indexes: Survey['indexes'] = [];
  for (const { attribute, kind, zone } of fs.tables.indexes.all()) {
    const index = indexShape.safeParse({ attribute, kind: kind.name, zone }).data;
    if (index && indexes.length < ADOPTION_LIMITS.indexes) indexes.push(index);
    else omit('index', fromText(String(attribute)).slice(0, 255));
  }
  const found = { lastSlice, lastSegment, indexes, omitted: [...omitted.values()], wanted: examples(walk.wanted) };
  return { is: 'survey', store: fs.hsm.lineage.storeId, ...counts, ...found };
}

/** Returns what stood in the way of the latest metadata. */
async function load(fs: FileSystem, source: Source, { allowMissing }: Selection): Promise<string[]> {
  const problems = await fs.hsm.lineage.fill(source, { allowMissing, follower: true });
  const { whole, wanted } = fs.hsm.adoption.shortfall(source);
  if (whole) return [];
  if (allowMissing) return ['The latest changes of that store may be missing.', ...problems];
  if (wanted.length > 0) throw new MissingCartridges(wanted, source.exported, 'metadata', 'its own store');
  const advice = 'To adopt the tree as it was before that, add --allow-missing.';
  throw new Failure(
    [`The latest metadata in ${source.where} cannot be read.`, ...examples(problems), advice].join(' '),
  );
}

function* itemsOf(
  fs: FileSystem,
  source: Source,
  { at, allowMissing }: Selection,
  problems: string[],
): Generator<Item> {
  const { timeline, tables, hsm } = fs;
  const timeUs = at === undefined ? timeline.now() : (timeline.snapshot(fromText(at)) ?? timeline.resolve(at));
  const view = viewAt(tables, timeUs);
  const survey = yield* surveyOf(fs, view);
  const lost = survey.omitted.find(({ reason }) => reason === 'data');
  if (!allowMissing && survey.wanted.length > 0) {
    throw new MissingCartridges(survey.wanted, source.exported, 'data', 'its own store');
  }
  if (!allowMissing && lost) {
    throw new Failure(
      `The archive lacks the data of some files (${lost.count}), such as ${display(lost.paths[0] ?? '')}, so nothing ` +
        'was changed. Run `varve sync` on its own store, or add --allow-missing to leave those files out.',
    );
  }
  yield { ...survey, at: timeline.name(timeUs), problems: examples(problems) };
  for (const step of new Walk(hsm, view).steps()) yield step.is === 'omitted' ? { is: 'progress' } : step;
  yield { is: 'end' };
}

/** What it gives is as little to be trusted as the archive. `adopter` is the id of the store that asks. */
export async function* readTree(
  options: ReadingOptions,
  device: Device,
  selection: Selection & { readonly adopter: string },
): AsyncGenerator<Item> {
  const devices = [borrow(device, options)];
  const all = { ...options, ...SCRATCH, devices, target: [['main']], replica: true, readOnly: false };
  let fs: FileSystem | undefined;
  try {
    const source = await Source.find(all, selection.storeId);
    fs = new FileSystem(all);
    fs.start();
    if (fs.hsm.lineage.storeId === selection.adopter) throw ownArchive(source.where);
    yield* itemsOf(fs, source, selection, await load(fs, source, selection));
  } catch (error) {
    // Rows and records that no store would write can trip up any part of a rebuild.
    const foreseen = error instanceof Failure && !(error instanceof Corruption) && !fs?.hsm.journal.failed;
    const cause = /failed \((.*)\)\. Mend/s.exec(messageOf(error))?.[1] ?? messageOf(error);
    throw foreseen ? error : new Corruption(`The metadata in ${device.library.location} cannot be used: ${cause}`);
  } finally {
    await (fs ? fs.close() : closeDevices(devices)).catch(() => undefined);
  }
}
