import { asError, Errno } from '../../base/errors.js';
import type { Hsm } from '../hsm.js';
import type { Target } from '../ops.js';
import type { Slice } from '../slice-map.js';
import type { Staged } from './writing/archiver.js';
import type { Watching } from './recall/bulk-recall.js';
import type { Purpose } from './writing/placement.js';
import { replenish } from './upkeep/replenish.js';

export interface ArchiveRequest extends Watching {
  /** Where the copies go. Slices that have fewer copies than this asks for get more. */
  readonly target?: Target | undefined;
}

/** One turn at the drives, after which others who need to write get theirs. */
const TURN = { bytes: 2 ** 30, slices: 50_000 };
/** How many of the oldest unarchived slices are searched for history. */
const COLD_SEARCH_SLICES = 8192;
const SLICES_PER_BREATH = 512;

/** Copies slices to the archive, and with them the metadata that describes them. */
export class Archive {
  constructor(private readonly hsm: Hsm) {}

  /** Whether a slice is on disk and the archive could not replace it. */
  needs(slice: Slice | undefined): slice is Slice {
    return slice?.disk !== undefined && !this.hsm.disk.isBackedUp(slice);
  }

  /** Each group is written in order and kept together. What is archived already is skipped. */
  async groups(groups: Iterable<readonly number[]>, request: ArchiveRequest = {}): Promise<void> {
    const { slices, writer, archiver, options } = this.hsm;
    const target = request.target ?? options.target;
    const segments = new Set<number>();
    let turn: [id: number, joined: boolean][] = [];
    let [turnBytes, seen] = [0, 0];
    const write = (): Promise<void> => {
      const batch = turn;
      const staged = (): AsyncIterable<Staged> => this.#load(batch);
      [turn, turnBytes] = [[], 0];
      return writer.turns.take(
        () => this.#described(() => archiver.stage(staged, { ...request, target, purpose: 'data' }), request),
        request.signal,
      );
    };
    for (const group of groups) {
      for (const [index, id] of group.entries()) {
        if (++seen % SLICES_PER_BREATH === 0) await options.clock.breathe();
        const slice = slices.get(id);
        if (slice?.segment !== undefined) segments.add(slice.segment);
        if (!this.needs(slice)) continue;
        turnBytes += slice.length;
        if (turn.push([id, index > 0]) >= TURN.slices || turnBytes >= TURN.bytes) await write();
      }
    }
    if (turn.length > 0) await write();
    await this.addCopies(segments, target, request.signal);
  }

  /** For the holder of the writer's turn: archives the groups, and leaves it to the caller to describe them. */
  stage(groups: readonly (readonly number[])[], purpose: Purpose, signal?: AbortSignal): Promise<void> {
    const { archiver, options } = this.hsm;
    const turn = groups.flatMap((group) => group.map((id, index) => [id, index > 0] as const));
    return archiver.stage(() => this.#load(turn), { target: options.target, purpose, signal });
  }

  /** Gives more copies to those of the segments that have some, but fewer than `target` asks for. */
  async addCopies(segments: Iterable<number>, target: Target, signal?: AbortSignal): Promise<void> {
    for (const id of segments) {
      const copies = this.hsm.cartridges.goodCopies(id).length;
      if (copies === 0 || copies >= target.length) continue;
      await this.hsm.writer.turns.take(() => replenish(this.hsm, id, target, signal), signal);
    }
    await this.describe(signal);
  }

  /** Archives about `bytes` of the coldest data, history first. False if no more can be made ready for release. */
  async coldest(bytes: number, signal?: AbortSignal): Promise<boolean> {
    const { journal, slices, advisor, ledger, gate } = this.hsm;
    // Callers repeat this until it is false, and a failed log cannot record that a slice is unreadable.
    journal.assertWritable();
    const oldest = slices.unarchived(0, COLD_SEARCH_SLICES);
    const { clock } = this.hsm.options;
    const history = new Set<number>();
    for (const [at, id] of oldest.entries()) {
      if (at % SLICES_PER_BREATH === SLICES_PER_BREATH - 1) await clock.breathe();
      if (!advisor.isCurrent(id)) history.add(id);
    }
    let left = bytes;
    const chosen = [...history, ...oldest.filter((id) => !history.has(id))].filter((id) => {
      const wanted = left > 0;
      if (wanted) left -= slices.get(id)?.length ?? 0;
      return wanted;
    });
    if (chosen.length > 0) {
      await this.groups(await advisor.groupInSteps(chosen, clock), { signal });
      return true;
    }
    // What another writer has appended can be released only at the end of its turn.
    const { changes } = ledger;
    if (gate.awaitsSeal()) await this.describe(signal);
    await gate.renew(signal);
    return ledger.changes !== changes;
  }

  /** Archives everything written before the call, so that `archived_through` passes that moment. */
  async sync(watching: ArchiveRequest = {}): Promise<void> {
    const { journal, slices, advisor } = this.hsm;
    journal.commit([]);
    const end = slices.nextId;
    for (let after = 0; ;) {
      const ids = slices.unarchived(after, TURN.slices).filter((id) => id < end);
      if (ids.length === 0) break;
      await this.groups(await advisor.groupInSteps(ids, this.hsm.options.clock), watching);
      after = ids.at(-1)!;
    }
    await this.describe(watching.signal);
  }

  /** Writes the metadata that the archive lacks. */
  describe(signal?: AbortSignal): Promise<void> {
    return this.hsm.writer.turns.take(() => this.hsm.shipper.ship({ signal }), signal);
  }

  /** Data that reached the archive is described there even when the rest of its turn did not fit. */
  async #described(stage: () => Promise<void>, { signal }: Watching): Promise<void> {
    const before = this.hsm.files.unarchivedBytes;
    let failure: Error | undefined;
    await stage().catch((error: unknown) => (failure = asError(error)));
    const full = failure instanceof Errno && failure.code === 'ENOSPC';
    if (!failure || (full && this.hsm.files.unarchivedBytes !== before)) await this.hsm.shipper.ship({ signal });
    if (failure) throw failure;
  }

  async *#load(turn: readonly (readonly [number, boolean])[]): AsyncGenerator<Staged> {
    const seen = new Set<number>();
    // V8 marks its whole heap for every 64 MiB of new buffers, so those of full slices are used again.
    const spares: Buffer[] = [];
    for (const [id, joined] of turn) {
      const slice = this.hsm.slices.get(id);
      if (seen.has(id) || !this.needs(slice)) continue;
      seen.add(id);
      const full = slice.length === this.hsm.maxSliceBytes;
      const room = full ? (spares.pop() ?? Buffer.allocUnsafeSlow(slice.length)) : undefined;
      const loaded = await this.hsm.disk.load(slice, room);
      if (loaded) yield { ...loaded, joined, recycle: room && (() => spares.push(room)) };
    }
  }
}
