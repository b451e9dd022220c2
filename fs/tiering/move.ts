// Archive, release, recall and pin, for the files below some paths.
import { Failure } from '../../devices/errors.js';
import {
  recall,
  recallAhead,
  recallRoomBytes,
  type RecallFailures,
  type Watching,
} from '../../hsm/archive/bulk-recall.js';
import { estimateReading, estimateWriting, type Estimate } from '../../hsm/archive/estimate.js';
import { footprint } from '../../hsm/cache/files.js';
import { RECENT_MS, type Proof } from '../../hsm/gate/gate.js';
import type { Target } from '../../hsm/ops.js';
import type { Slice } from '../../hsm/slice-map.js';
import { endOf } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import type { Bytes } from '../text/names.js';
import { formatSize } from '../text/units.js';
import { extentsOf } from '../view.js';
import { isPinned, pinnedBytes, setPinned } from './pins.js';
import { current, select, type Refusal, type Selected } from './selection.js';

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
}

export interface Supervision extends Watching {
  readonly setTotal: (bytes: number) => void;
  /** Called when a recall in order has fetched all that it can until the files are read. */
  readonly detach: () => void;
}

export interface MoveReport {
  /** Files that had anything to move, and how much. */
  files: number;
  bytes: number;
  failed: number;
  /** The first of those that failed. */
  readonly failures: Refusal[];
  /** Files that a migration left on disk, because they are pinned or were changed meanwhile. */
  kept: number;
}

const BATCH = { files: 20_000, slices: 50_000 };
const FILES_PER_RECORD = 256;
const NAMED_FAILURES = 1000;

function directoryOf({ path }: Selected): Bytes {
  return path.slice(0, path.lastIndexOf('/') + 1);
}

function bytesOf(slices: readonly Slice[]): number {
  return slices.reduce((sum, { length }) => sum + length, 0);
}

export class Move {
  readonly #report: MoveReport = { files: 0, bytes: 0, failed: 0, failures: [], kept: 0 };
  /** The segments that a recall must read. */
  readonly #segments = new Set<number>();
  /** The slices of a recall, in reading order. */
  readonly #order: number[] = [];
  #writtenBytes = 0;
  #neededRoomBytes = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly request: MoveRequest,
  ) {}

  /** What `run` would do. It reads the catalog and nothing else. */
  async plan(signal?: AbortSignal): Promise<MoveReport & Estimate> {
    const { hsm } = this.fs;
    const { action, target } = this.request;
    for await (const file of this.#files(signal, true)) this.#planFile(file);
    this.#checkRoom();
    const fetches = action === 'recall' || action === 'pin';
    const estimate = fetches ? estimateReading(hsm, this.#segments) : estimateWriting(hsm, this.#writtenBytes, target);
    return { ...this.#report, ...estimate };
  }

  async run(supervision: Supervision): Promise<MoveReport> {
    const { action } = this.request;
    if (action === 'release') {
      await this.#release(supervision.signal);
    } else {
      await this.plan(supervision.signal);
      supervision.setTotal(action === 'migrate' ? this.#writtenBytes : this.#report.bytes);
      if (action === 'archive' || action === 'migrate') await this.#archive(supervision);
      if (action === 'migrate') await this.#release(supervision.signal);
      if (action === 'pin' || action === 'unpin') await this.#pin(supervision.signal);
      if (action === 'recall' || action === 'pin') await this.#recall(supervision);
    }
    await this.fs.hsm.journal.sync();
    return this.#report;
  }

  #files(signal: AbortSignal | undefined, reportMissing = false): AsyncGenerator<Selected> {
    return select(this.fs, this.request.paths, (refusal) => reportMissing && this.#fail(refusal), signal);
  }

  #fail(refusal: Refusal): void {
    if (this.#report.failed++ < NAMED_FAILURES) this.#report.failures.push(refusal);
  }

  #count(bytes: number): void {
    this.#report.files += Number(bytes > 0);
    this.#report.bytes += bytes;
  }

  /** In reading order. A release leaves alone what lies partly outside its range. */
  #slices(file: Selected): Slice[] {
    const { action, range: [start, end] = [0, Infinity] } = this.request;
    const inode = current(this.fs, file);
    if (!inode) return [];
    const { view } = file.tree;
    const ids = new Set([...extentsOf(view, inode, start, end)].map(({ slice }) => slice));
    if (this.request.range && (action === 'release' || action === 'migrate')) {
      const margin = this.fs.hsm.maxSliceBytes;
      for (const extent of extentsOf(view, inode, Math.max(0, start - margin), end + margin)) {
        if (extent.start < start || endOf(extent) > end) ids.delete(extent.slice);
      }
    }
    return [...ids].flatMap((id) => this.fs.hsm.slices.get(id) ?? []);
  }

  #planFile(file: Selected): void {
    const { hsm } = this.fs;
    const { action } = this.request;
    const slices = this.#slices(file);
    const onDisk = slices.filter(({ disk }) => disk?.damaged === 0);
    const absent = slices.filter(({ disk }) => disk?.damaged !== 0);
    if (action !== 'release' && action !== 'unpin' && absent.some((slice) => !hsm.disk.isBackedUp(slice))) {
      this.#fail({ path: file.path, error: 'Some of its data has no good copy. See `varve verify`.' });
    }
    if (action === 'archive' || action === 'migrate') {
      const isShort = (slice: Slice): boolean =>
        hsm.disk.isBackedUp(slice) && hsm.cartridges.goodCopies(slice.segment!).length < this.request.target.length;
      const unarchived = bytesOf(slices.filter((slice) => isShort(slice) || hsm.archive.needs(slice)));
      this.#writtenBytes += unarchived;
      this.#count(action === 'archive' || isPinned(this.fs, file.inode.ino) ? unarchived : bytesOf(onDisk));
    } else if (action === 'release') {
      if (this.#mayRelease(file, onDisk)) this.#count(bytesOf(onDisk));
    } else if (action === 'recall') {
      this.#count(bytesOf(absent));
      if (!this.request.inOrder) this.#neededRoomBytes += footprint(bytesOf(slices));
    } else if (file.tree !== this.fs.present) {
      this.#fail({ path: file.path, error: 'Only files of the present can be pinned.' });
    } else if (isPinned(this.fs, file.inode.ino) === (action === 'unpin')) {
      this.#report.files++;
      this.#report.bytes += file.inode.dataBytes;
      if (action === 'pin') this.#neededRoomBytes += footprint(file.inode.dataBytes);
    }
    if (action !== 'recall' && action !== 'pin') return;
    for (const { id } of slices) this.#order.push(id);
    for (const { segment } of absent) if (segment !== undefined) this.#segments.add(segment);
  }

  #checkRoom(): void {
    const { action } = this.request;
    const roomBytes = Math.max(0, recallRoomBytes(this.fs.hsm) - (action === 'pin' ? pinnedBytes(this.fs) : 0));
    if (this.#neededRoomBytes <= roomBytes || this.#report.bytes === 0) return;
    const remedy = action === 'pin' ? 'Unpin something' : 'Use --in-order or --range, name fewer files';
    throw new Failure(
      `That is ${formatSize(this.#neededRoomBytes)}, and the cache has room for ${formatSize(roomBytes)}. ` +
        `${remedy}, or raise cache.size in varve.toml.`,
    );
  }

  async #archive({ signal, onProgress }: Supervision): Promise<void> {
    const { hsm } = this.fs;
    const { target } = this.request;
    let groups: number[][] = [];
    let [files, slices, key] = [0, 0, ''];
    for await (const file of this.#files(signal)) {
      const ids = this.#slices(file).map(({ id }) => id);
      // Reading one large file says little about its neighbours.
      const next = file.inode.size > hsm.options.segmentBytes ? file.path : `/${directoryOf(file)}`;
      if (next !== key || groups.length === 0) groups.push([]);
      key = next;
      for (const id of ids) groups.at(-1)!.push(id);
      slices += ids.length;
      if (++files < BATCH.files && slices < BATCH.slices) continue;
      await hsm.archive.groups(groups, { target, signal, onProgress });
      [groups, files, slices] = [[], 0, 0];
    }
    await hsm.archive.groups(groups, { target, signal, onProgress });
    if (!this.#wantsHistory()) return;
    await hsm.archive.sync({ target, signal });
    await hsm.archive.addCopies(hsm.map.dataWithFewerCopies(target.length), target, signal);
  }

  /** Naming the root means the whole store. */
  #wantsHistory(): boolean {
    return this.request.paths.includes('') && !this.request.range;
  }

  #mayRelease(file: Selected, onDisk: readonly Slice[], proof?: Proof): boolean {
    const { hsm, advisor } = this.fs;
    const error = onDisk.some(({ id }) => advisor.isPinned(id))
      ? 'It is pinned, or shares data with a pinned file. See `varve unpin`.'
      : onDisk.some((slice) => !hsm.disk.isBackedUp(slice))
        ? 'It is not archived. Use `varve migrate` to archive and release it.'
        : proof && !onDisk.every((slice) => proof.covers(slice))
          ? proof.obstacle
          : undefined;
    if (error && this.request.action === 'migrate') this.#report.kept++;
    else if (error) this.#fail({ path: file.path, error });
    return !error;
  }

  async #release(signal: AbortSignal | undefined): Promise<void> {
    const { hsm, openFiles, advisor } = this.fs;
    const alone = this.request.action === 'release';
    let ids: number[] = [];
    let proof = await hsm.gate.proveThoroughly(signal);
    for await (const file of this.#files(signal, alone)) {
      const onDisk = this.#slices(file).filter(({ disk }) => disk?.damaged === 0);
      if (onDisk.length === 0 || !this.#mayRelease(file, onDisk, proof)) continue;
      if (alone) this.#count(bytesOf(onDisk));
      openFiles.released.set(file.inode.ino, true);
      for (const { id } of onDisk) ids.push(id);
      if (ids.length < FILES_PER_RECORD) continue;
      hsm.evictor.release([...new Set(ids)], proof);
      ids = [];
      proof = await hsm.gate.prove(RECENT_MS);
    }
    hsm.evictor.release([...new Set(ids)], proof);
    for (const { id } of this.#wantsHistory() ? hsm.files.all() : []) {
      proof = await hsm.gate.prove(RECENT_MS);
      hsm.evictor.release(
        hsm.slices.inFile(id).filter((slice) => !advisor.isCurrent(slice)),
        proof,
      );
      await hsm.options.clock.breathe();
    }
    hsm.recaller.dropOverflow();
    await hsm.evictor.compact(signal);
  }

  async #pin(signal: AbortSignal | undefined): Promise<void> {
    const inos: number[] = [];
    const save = (): void => setPinned(this.fs, inos.splice(0), this.request.action === 'pin');
    for await (const { tree, inode } of this.#files(signal)) {
      if (tree === this.fs.present && inos.push(inode.ino) >= FILES_PER_RECORD) save();
    }
    save();
  }

  async #recall({ signal, onProgress, detach }: Supervision): Promise<void> {
    const { hsm } = this.fs;
    if (this.#segments.size === 0) return;
    const order = this.#order;
    const bytes = (): number => order.reduce((sum, id) => sum + footprint(hsm.slices.get(id)?.length ?? 0), 0);
    const failures: RecallFailures =
      this.request.inOrder && bytes() > recallRoomBytes(hsm)
        ? await recallAhead(hsm, order, { signal, onProgress, onPrimed: detach })
        : await recall(hsm, new Set(order), { signal, onProgress });
    if (failures.size === 0) return;
    const named = new Set(this.#report.failures.map(({ path }) => path));
    for await (const file of this.#files(signal)) {
      const slice = this.#slices(file).find(({ id }) => failures.has(id));
      if (slice && !named.has(file.path)) this.#fail({ path: file.path, error: failures.get(slice.id)!.message });
    }
  }
}
