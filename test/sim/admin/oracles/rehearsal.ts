// A rebuild from given media alone, on a clock of its own, so that nothing else moves meanwhile.
import assert from 'node:assert/strict';
import { Failure } from '../../../../base/errors.js';
import { MemoryDirectory } from '../../../../devices/disk/memory-directory.js';
import { inside, type FileSystem } from '../../../support/inside.js';
import { rebuild } from '../../../../fs/recovery/rebuild.js';
import { SimulatedClock } from '../../clock.js';
import { finishOutside } from '../site/determinism.js';
import { chunksOf, holdersIn, isHeld, retained, type Holders } from './holders.js';
import { descends, nameOf, shownBy, type Chunk, type Instant } from './lineage.js';
import type { Contents, Medium } from '../site/media.js';
import type { World } from '../world.js';

export interface Rebuilt {
  /** What it shows at its `archived_through`. Undefined if there is nothing to rebuild from. */
  readonly whole: Instant | undefined;
  /** What it shows as the present, of which data may be missing. */
  readonly latest: Instant | undefined;
  /** Earlier than `whole` if that instant has been pruned. */
  readonly archivedThroughUs: number;
  /** For each chunk of the history up to `whole`. */
  readonly holders: Holders;
  readonly lost: readonly Chunk[];
  readonly problem?: string;
}

export const NOTHING: Rebuilt = {
  whole: undefined,
  latest: undefined,
  archivedThroughUs: 0,
  holders: new Map(),
  lost: [],
};

const imported = new WeakMap<Buffer, Buffer>();

/** Exported cartridges are part of the archive, so the admin fetches them. */
function withAllImported(contents: Contents): Contents {
  const manifest = contents.get('library.json');
  if (!manifest) return contents;
  if (!imported.has(manifest)) {
    imported.set(manifest, Buffer.from(manifest.toString().replaceAll('"exported": true', '"exported": false')));
  }
  return new Map(contents).set('library.json', imported.get(manifest)!);
}

/** The snapshots that a catalog has. It must have all that the instant had. */
export function snapshotsIn({ snapshots }: World, fs: FileSystem, at: Instant, what: string): Map<string, Instant> {
  const found = new Map<string, Instant>();
  for (const { name, timeUs } of fs.timeline.snapshots()) {
    const instant = snapshots.get(name);
    assert(instant && timeUs >= instant.timeUs, `${what} has a snapshot ${name} that nobody took.`);
    found.set(name, instant);
  }
  for (const name of at.snapshots.keys()) assert(found.has(name), `${what} lacks the snapshot ${name}.`);
  return found;
}

/** Compares one past instant, and one snapshot, with the model. */
export function checkPast(world: World, fs: FileSystem, instants: readonly Instant[], what: string): void {
  const { random, lineage } = world;
  const instant = random.pick(instants);
  const samples = [{ instant, atUs: Math.max(instant.timeUs, fs.timeline.horizonUs) }];
  const snapshot = random.pick(fs.timeline.snapshots());
  if (snapshot) samples.push({ instant: world.snapshots.get(snapshot.name)!, atUs: snapshot.timeUs });
  for (const { instant, atUs } of samples) {
    const found = lineage.identify(shownBy(fs, atUs), `The past of ${what}`);
    assert(found === instant, `${what} shows ${nameOf(found)} in place of ${nameOf(instant)}.`);
  }
}

export async function rehearse(world: World, libraries: ReadonlyMap<Medium, Contents>, what: string): Promise<Rebuilt> {
  const { site, lineage } = world;
  const clock = new SimulatedClock(finishOutside);
  clock.jump((site.clock.nowUs() - clock.nowUs()) / 1000);
  const blocks = await clock.run(world.census.of(libraries));
  if (![...blocks.values()].some(({ metadata, store }) => metadata && store === world.storeId)) return NOTHING;
  world.count('rebuild for a check');

  const views = [...libraries].map(([medium, contents]) => medium.view(withAllImported(contents), clock));
  const options = site.optionsFor(site.config, await Promise.all(views), clock);
  const catalog = site.scratchCatalog();
  try {
    const rebuilding = rebuild(
      { ...options, catalog, directory: new MemoryDirectory(), away: [], readOnly: false, replica: true },
      { storeId: world.storeId, allowMissing: true },
    );
    const fs = inside((await clock.run(rebuilding)).fs);
    const { horizonUs } = fs.timeline;
    const { archivedThroughUs } = fs.hsm.shipped;
    const throughUs = Math.max(archivedThroughUs, horizonUs);
    const latest = lineage.identify(shownBy(fs), what);
    const whole = lineage.identify(shownBy(fs, throughUs), `${what}, at its archived_through,`);
    const instants = retained(whole, horizonUs, what);
    const snapshots = [...snapshotsIn(world, fs, latest, what).values()].filter((some) => descends(whole, some));
    checkPast(world, fs, instants, what);
    const chunks = chunksOf([...instants, ...snapshots]);
    const holders = holdersIn(fs, chunks, blocks, world);
    return {
      whole,
      latest,
      archivedThroughUs,
      holders,
      lost: [...chunks].filter((chunk) => !isHeld(holders.get(chunk))),
    };
  } catch (error) {
    if (error instanceof Failure) return { ...NOTHING, problem: error.message };
    throw error;
  } finally {
    catalog.close();
  }
}
