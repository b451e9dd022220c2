// All that the migrator may ask of a store.
import type { Bytes } from '../../base/text/names.js';
import type { Target } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import type { Snapshot } from '../history/timeline.js';
import { assess, type Assessment } from './assess.js';
import { candidates, type CandidatePage, type CandidateRequest } from './candidates.js';
import type { Claim } from './claims.js';
import { migrateHistory, type HistoryOutcome, type HistoryRequest } from './history.js';
import { move, type MoveOutcome, type MoveRequest } from './moves.js';
import { standing, type Seen, type Standing } from './standing.js';

export interface AgedSnapshot extends Snapshot {
  readonly ageUs: number;
  /** The part of its age that the store has seen pass. */
  readonly seenUs: number;
}

export function agedSnapshots({ hsm, timeline }: FileSystem): AgedSnapshot[] {
  return timeline.snapshots().map(({ name, timeUs }) => ({
    name,
    timeUs,
    ageUs: timeline.ageUs(timeUs),
    seenUs: hsm.gate.seenTime.ageUs(timeUs),
  }));
}

/** All that a policy can ask of a store. Arguments and results are plain JSON, so it also works over a socket. */
export interface PolicyPort {
  standing(seen?: Seen, signal?: AbortSignal): Promise<Standing>;
  candidates(request: CandidateRequest, take: (page: CandidatePage) => void, signal?: AbortSignal): Promise<void>;
  assess(path: Bytes, claims: readonly Claim[]): Promise<Assessment>;
  move(request: MoveRequest, signal?: AbortSignal): Promise<MoveOutcome>;
  migrateHistory(request: HistoryRequest, signal?: AbortSignal): Promise<HistoryOutcome>;
  /** Archives everything that is not yet. */
  sync(target: Target | undefined, signal?: AbortSignal): Promise<void>;
  snapshots(): Promise<AgedSnapshot[]>;
  changeSnapshots(create: readonly Bytes[], remove: readonly Bytes[]): Promise<void>;
}

export function policyPort(fs: FileSystem): PolicyPort {
  const { hsm, timeline } = fs;
  return {
    standing: (seen, signal) => standing(fs, seen, signal),
    async candidates(request, take, signal) {
      for await (const page of candidates(fs, request, signal)) take(page);
    },
    assess: (path, claims) => assess(fs, path, claims),
    move: (request, signal) => move(fs, request, { signal }),
    migrateHistory: (request, signal) => migrateHistory(fs, request, { signal }),
    sync: (target, signal) => hsm.archive.sync({ target, signal }),
    snapshots: () => Promise.resolve(agedSnapshots(fs)),
    async changeSnapshots(create, remove) {
      for (const name of create) timeline.createSnapshot(name);
      for (const name of remove) timeline.deleteSnapshot(name);
      await hsm.journal.sync();
    },
  };
}
