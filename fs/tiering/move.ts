// What the commands archive, release, recall and pin do with the files below some paths, and what they report.
import { Failure } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import { directoryOf, type Bytes } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { footprint, type Estimate, type Proof, type Slice, type Target, type Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { slicesOf, those } from './file-slices.js';
import { isOnDisk, Mover, type Load, type PlacedLoad } from './mover.js';
import { isPinned, pinnedBytes, setPinned } from './pins.js';
import { select, type Refusal, type Selected } from './selection.js';
import { Undertaken, type Amount } from './undertaken.js';

export const MOVE_ACTIONS = ['archive', 'release', 'migrate', 'recall', 'pin', 'unpin'] as const;
export type MoveAction = (typeof MOVE_ACTIONS)[number];

export interface MoveRequest {
  readonly action: MoveAction;
  readonly paths: readonly Bytes[];
  /** Bytes [start, end) of each file. */
  readonly range?: readonly [number, number] | undefined;
  /** The files will be read in the order of `paths`. */
  readonly inOrder: boolean;
  readonly target: Target;
  /** Who asked, if not the store's owner. */
  readonly uid?: number | undefined;
}

export interface Supervision extends Watching {
  readonly setTotal: (bytes: number) => void;
  /** Called when a recall in order has fetched all that it can until the files are read. */
  readonly detach: () => void;
  /** Called whenever a part of a recall begins to wait for a restore, with how long that may take. */
  readonly onRestoring?: (seconds: number) => void;
}

export interface MoveReport {
  /** Files that were moved whole, and how much that took. In a plan, those that would be. */
  files: number;
  bytes: number;
  failed: number;
  /** The first of those that failed. */
  readonly failures: Refusal[];
  /** Files that a migration left on disk, because they are pinned or were changed meanwhile. */
  kept: number;
}

const FILES_PER_RECORD = 256;
const NAMED_FAILURES = 1000;
const NO_GOOD_COPY = 'Some of its data has no good copy. `varve status` says what can be done.';

function bytesOf(slices: readonly Slice[]): number {
  return slices.reduce((sum, { length }) => sum + length, 0);
}

export class Move {
  readonly #report: MoveReport = { files: 0, bytes: 0, failed: 0, failures: [], kept: 0 };
  /** The segments that a recall must read, each with the first file that needs it. */
  readonly #segments = new Map<number, Bytes>();
  /** The slices of a recall, in reading order. */
  readonly #order: number[] = [];
  /** For a migration, only its archiving. */
  readonly #undertaken = new Undertaken();
  /** What a release, or a migration, is to take off the disk. */
  readonly #leaving = new Undertaken();
  #writtenBytes = 0;
  #neededRoomBytes = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly request: MoveRequest,
  ) {}

  /** What `run` would do. It reads the catalog, and at most a few listings. */
  async plan(signal?: AbortSignal): Promise<MoveReport & Estimate> {
    const { hsm } = this.fs;
    const { action, target } = this.request;
    await this.#prepare(signal, true);
    const fetches = action === 'recall' || action === 'pin';
    if (fetches) await hsm.cache.surveyCopies(this.#segments.keys(), signal);
    const estimate = fetches
      ? hsm.archive.estimateReading(this.#segments.keys())
      : hsm.archive.estimateWriting(this.#writtenBytes, target);
    const { files, bytes } = (action === 'release' || action === 'migrate' ? this.#leaving : this.#undertaken).all;
    return { ...this.#report, files, bytes, ...estimate };
  }

  async run(supervision: Supervision): Promise<MoveReport> {
    const { action } = this.request;
    if (action === 'release') {
      await this.#release(supervision.signal);
    } else {
      await this.#prepare(supervision.signal, false);
      supervision.setTotal(this.#undertaken.all.bytes);
      if (action === 'archive' || action === 'migrate') {
        await this.#archive(supervision);
        await this.#settleArchiving(supervision.signal);
      }
      if (action === 'migrate') await this.#release(supervision.signal);
      if (action === 'pin' || action === 'unpin') await this.#pin(supervision.signal);
      if (action === 'unpin') this.#count(this.#undertaken.all);
      if (action === 'recall' || action === 'pin') await this.#recall(supervision);
    }
    await this.fs.hsm.journal.sync();
    return this.#report;
  }

  async #prepare(signal: AbortSignal | undefined, dryRun: boolean): Promise<void> {
    for await (const file of this.#files(signal, true)) await this.#planFile(file, dryRun);
    this.#checkRoom();
  }

  #files(signal: AbortSignal | undefined, reportMissing = false): AsyncGenerator<Selected> {
    return select(this.fs, this.request.paths, (refusal) => reportMissing && this.#fail(refusal), signal);
  }

  #fail(refusal: Refusal): void {
    if (this.#report.failed++ < NAMED_FAILURES) this.#report.failures.push(refusal);
  }

  /** Reports each file with a slice for which there is a cause. */
  async #failFiles(causeOf: (slice: number) => string | undefined, signal: AbortSignal | undefined): Promise<void> {
    for await (const file of this.#files(signal)) {
      const [first] = await those(this.fs, await this.#slices(file), ({ id }) => causeOf(id), 1);
      const error = first && causeOf(first.id);
      if (error) this.#fail({ path: file.path, error });
    }
  }

  #isLost(slice: Slice): boolean {
    return slice.disk?.damaged !== 0 && !this.fs.hsm.data.isBackedUp(slice);
  }

  #isArchived({ segment }: Slice): boolean {
    const { data } = this.fs.hsm;
    if (segment === undefined || data.isAdopted(segment)) return false;
    return data.goodCopies(segment).length >= this.request.target.length;
  }

  #count({ files, bytes }: Amount): void {
    this.#report.files += files;
    this.#report.bytes += bytes;
  }

  /** In reading order. A release leaves alone what lies partly outside its range. */
  #slices(file: Selected): Promise<Slice[]> {
    const { action, range } = this.request;
    const releases = action === 'release' || action === 'migrate';
    return slicesOf(this.fs, file, range ?? [0, Infinity], releases && range !== undefined);
  }

  async #any(slices: readonly Slice[], test: (slice: Slice) => boolean): Promise<boolean> {
    return (await those(this.fs, slices, test, 1)).length > 0;
  }

  async #planFile(file: Selected, dryRun: boolean): Promise<void> {
    const { action } = this.request;
    const slices = await this.#slices(file);
    const onDisk = slices.filter(isOnDisk);
    const absent = slices.filter(({ disk }) => disk?.damaged !== 0);
    // A real run tries all the same, as a copy that was bad once may be read now.
    const needsData = dryRun && action !== 'release' && action !== 'unpin';
    if (needsData && (await this.#any(absent, (slice) => this.#isLost(slice))))
      return this.#fail({ path: file.path, error: NO_GOOD_COPY });
    if (action === 'archive' || action === 'migrate') {
      const unarchived = await those(this.fs, slices, (slice) => !this.#isArchived(slice));
      this.#writtenBytes += bytesOf(unarchived);
      if (unarchived.length > 0) this.#undertaken.add(unarchived);
      if (dryRun && onDisk.length > 0 && !isPinned(this.fs, file.inode.ino)) this.#leaving.add(onDisk);
    } else if (action === 'release') {
      if ((await this.#mayRelease(file, onDisk)) && onDisk.length > 0) this.#leaving.add(onDisk);
    } else if (action === 'recall') {
      if (absent.length > 0) this.#undertaken.add(absent);
      if (!this.request.inOrder) this.#neededRoomBytes += footprint(bytesOf(slices));
    } else if (file.tree !== this.fs.present) {
      return this.#fail({ path: file.path, error: 'Only files of the present can be pinned.' });
    } else if (isPinned(this.fs, file.inode.ino) === (action === 'unpin')) {
      this.#undertaken.add(absent, file.inode.dataBytes);
      if (action === 'pin') this.#neededRoomBytes += footprint(file.inode.dataBytes);
    }
    if (action !== 'recall' && action !== 'pin') return;
    for (const { id } of slices) this.#order.push(id);
    for (const { segment } of absent) {
      if (segment !== undefined && !this.#segments.has(segment)) this.#segments.set(segment, file.path);
    }
  }

  #checkRoom(): void {
    const { action } = this.request;
    const roomBytes = Math.max(0, this.fs.hsm.cache.recallRoomBytes - (action === 'pin' ? pinnedBytes(this.fs) : 0));
    if (this.#neededRoomBytes <= roomBytes || this.#undertaken.all.bytes === 0) return;
    const remedy = action === 'pin' ? 'Unpin something' : 'Use --in-order or --range, name fewer files';
    throw new Failure(
      `That is ${formatSize(this.#neededRoomBytes)}, and the cache has room for ${formatSize(roomBytes)}. ` +
        `${remedy}, or raise cache.size in varve.toml.`,
    );
  }

  async *#placed(signal: AbortSignal | undefined): AsyncGenerator<PlacedLoad> {
    for await (const file of this.#files(signal)) {
      const { ino, size } = file.inode;
      yield {
        ino,
        slices: (await this.#slices(file)).map(({ id }) => id),
        sizeBytes: size,
        neighbourhood: directoryOf(file.path),
      };
    }
  }

  async #archive(supervision: Supervision): Promise<void> {
    const { hsm } = this.fs;
    const { target } = this.request;
    const { signal } = supervision;
    await new Mover(this.fs, supervision).archive(this.#placed(signal), target);
    if (!this.#wantsHistory()) return;
    await hsm.archive.sync({ target, signal });
    await hsm.archive.spread(target, signal);
  }

  async #settleArchiving(signal: AbortSignal | undefined): Promise<void> {
    const {
      hsm: { data },
      options,
    } = this.fs;
    const isDone = (id: number): boolean => {
      const slice = data.get(id);
      return slice !== undefined && this.#isArchived(slice);
    };
    const { undone, ...done } = await this.#undertaken.outcome(options.clock, isDone);
    if (this.request.action === 'archive') this.#count(done);
    const causeOf = (id: number): string | undefined => {
      const slice = undone.has(id) ? data.get(id) : undefined;
      return slice && (this.#isLost(slice) ? NO_GOOD_COPY : 'It did not get all its copies. See `varve status`.');
    };
    if (undone.size > 0) await this.#failFiles(causeOf, signal);
  }

  /** Naming the root means the whole store. */
  #wantsHistory(): boolean {
    return this.request.paths.includes('') && !this.request.range;
  }

  async #mayRelease(file: Selected, onDisk: readonly Slice[], proof?: Proof): Promise<boolean> {
    const { hsm, advisor } = this.fs;
    const error = (await this.#any(onDisk, ({ id }) => advisor.isPinned(id)))
      ? 'It is pinned, or shares data with a pinned file. See `varve unpin`.'
      : (await this.#any(onDisk, (slice) => !hsm.data.isBackedUp(slice)))
        ? 'It is not archived. Use `varve migrate` to archive and release it.'
        : proof && (await this.#any(onDisk, (slice) => !proof.covers(slice)))
          ? proof.obstacle
          : undefined;
    if (error && this.request.action === 'migrate') this.#report.kept++;
    else if (error) this.#fail({ path: file.path, error });
    return !error;
  }

  async *#releasable(proof: () => Proof, signal: AbortSignal | undefined): AsyncGenerator<Load> {
    const alone = this.request.action === 'release';
    for await (const file of this.#files(signal, alone)) {
      const slices = await this.#slices(file);
      const onDisk = slices.filter(isOnDisk);
      if (onDisk.length === 0 || !(await this.#mayRelease(file, onDisk, proof()))) continue;
      if (alone || !(await this.#any(slices, (slice) => this.#isLost(slice)))) this.#leaving.add(onDisk);
      yield { ino: file.inode.ino, slices: onDisk.map(({ id }) => id) };
    }
  }

  async #release(signal: AbortSignal | undefined): Promise<void> {
    const { hsm } = this.fs;
    const stayed = await new Mover(this.fs, { signal }).release((proof) => this.#releasable(proof, signal));
    this.#count(await this.#leaving.outcome(this.fs.options.clock, (id) => !stayed.has(id)));
    const error = 'Its copy in the archive could not be counted on, so it stays on disk. See `varve status`.';
    if (stayed.size > 0) await this.#failFiles((id) => (stayed.has(id) ? error : undefined), signal);
    if (this.#wantsHistory()) await hsm.cache.releaseHistory();
    hsm.cache.dropOverflow();
    await hsm.cache.compact(signal);
  }

  async #pin(signal: AbortSignal | undefined): Promise<void> {
    const inos: number[] = [];
    const save = (): void => setPinned(this.fs, inos.splice(0), this.request.action === 'pin');
    for await (const { tree, inode } of this.#files(signal)) {
      if (tree === this.fs.present && inos.push(inode.ino) >= FILES_PER_RECORD) save();
    }
    save();
  }

  async #recall({ signal, onProgress, onRestoring, detach }: Supervision): Promise<void> {
    const { hsm } = this.fs;
    const order = this.#order;
    const bytes = (): number => order.reduce((sum, id) => sum + footprint(hsm.data.get(id)?.length ?? 0), 0);
    const ahead = this.request.inOrder && bytes() > hsm.cache.recallRoomBytes ? { onPrimed: detach } : undefined;
    const mover = new Mover(this.fs, { signal, onProgress, onRestoring });
    const { uid = ownUid(), action } = this.request;
    const asker = { uid, pid: undefined, program: `varve ${action}`, fileIn: (id: number) => this.#segments.get(id) };
    const failures = this.#segments.size === 0 ? new Map<number, Error>() : await mover.recall(order, ahead, asker);
    const causeOf = (id: number): string | undefined => {
      const slice = hsm.data.get(id);
      return failures.get(id)?.message ?? (slice && this.#isLost(slice) ? NO_GOOD_COPY : undefined);
    };
    const { undone, ...done } = await this.#undertaken.outcome(this.fs.options.clock, (id) => !causeOf(id));
    this.#count(done);
    if (failures.size + undone.size > 0) await this.#failFiles(causeOf, signal);
  }
}
