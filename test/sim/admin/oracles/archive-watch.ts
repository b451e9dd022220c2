// The archive alone: nothing but a mishap may make it rebuild less than it did, or than `status` says that it does.
import assert from 'node:assert/strict';
import type { Status } from '../../../../daemon/status/status.js';
import { isPartOf, placeOf, type Block, type Blocks } from './census.js';
import { countsOn, describe, isHeld, remember, type Holders } from './holders.js';
import { commonAncestor, dataOf, descends, instantAt, nameOf, type Chunk, type Instant } from './lineage.js';
import type { Contents, Medium } from '../site/media.js';
import { NOTHING, rehearse, type Rebuilt } from './rehearsal.js';
import { wordsOf } from './store-watch.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';

const LOSSES = ['disk', 'cartridge', 'library'] as const;
type Loss = (typeof LOSSES)[number];
/** How often a step that changed the archive is followed by a loss of something that `status` said it survives. */
const TRIAL_CHANCE = 0.3;

export class ArchiveWatch {
  rebuilt: Rebuilt = NOTHING;
  /** How often a mishap or a take-over has made it hold less than some store was told. */
  #wounds = 0;
  /** What it must go on rebuilding. A batch whose writer saw it fail may be there for a while, and is not owed. */
  #owed: Instant | undefined;
  #lost = new Set<Chunk>();
  #holders: Holders = new Map();
  #blocks: Blocks | undefined;
  /** For each kind of loss, the latest instant that `status` said survives it. While the settings ask for that, only a mishap can take it back. */
  #vouched: Partial<Record<Loss, Instant>> = {};
  #untried = false;
  readonly #ends = new Set<Instant | undefined>();

  constructor(private readonly world: World) {}

  /** Takes what a mishap has left as the new measure. No store may have run since. */
  async afterMishap(): Promise<void> {
    this.#accept(await rehearse(this.world, this.world.libraries(), 'The harmed archive'));
    if (!descends(this.rebuilt.whole, this.#owed)) this.#owed = this.rebuilt.whole;
    this.#wounds++;
    this.forgetVouched();
  }

  /** From now on the archive may hold either line. */
  beforeTakeOver(head: Instant): void {
    this.rebuilt = { ...this.rebuilt, whole: undefined, latest: commonAncestor(this.rebuilt.latest, head) };
    [this.#holders, this.#blocks, this.#owed] = [new Map(), undefined, undefined];
    this.#wounds++;
    this.forgetVouched();
  }

  get owed(): Instant | undefined {
    return this.#owed;
  }

  /** The latest instant of each state that the archive has been seen in. */
  get ends(): Instant[] {
    return [...this.#ends].filter((end) => end !== undefined);
  }

  /** Whether the archive's metadata has told of an instant at any time. */
  hasHeld(instant: Instant | undefined): boolean {
    return [...this.#ends].some((end) => descends(end, instant));
  }

  forgetVouched(): void {
    this.#vouched = {};
  }

  async check(): Promise<void> {
    const { world } = this;
    const { blocks } = world;
    this.#noteAcknowledged();
    const before = this.#blocks;
    if (blocks.size === before?.size && [...blocks].every(([at, block]) => before.get(at) === block)) return;
    const now = await rehearse(world, world.libraries(), 'The archive');
    // A store cannot keep a chain of metadata whole that has broken unseen.
    if (!world.mounts.some((mount) => this.#isDeceived(mount, 'metadata'))) {
      const [was, is] = [nameOf(this.#owed), nameOf(now.whole)];
      assert(descends(now.whole, this.#owed), `The archive rebuilt ${was}, and now ${is}. ${now.problem}`);
      for (const chunk of now.lost) {
        const [birth, place] = [nameOf(world.lineage.birthsOf(chunk)[0]), describe(this.#holders.get(chunk))];
        assert(this.#explains(chunk, now), `The archive has lost chunk ${chunk} of ${birth}, which was in ${place}.`);
      }
    }
    this.#accept(now);
    this.#noteAcknowledged();
  }

  /** For the store that wrote the archive last. */
  async checkClaims(mount: Mount, status: Status, throughUs: number): Promise<void> {
    const { store } = mount;
    if (this.#isDeceived(mount, 'anything')) return;
    const claimed = instantAt(store.head, throughUs);
    const shortfall = this.#shortfall(this.rebuilt, claimed, mount);
    if (shortfall) {
      // A catch-up can bring back what was given up for lost. Like any new data, that needs no attention yet.
      const recovered = !this.#shortfall(this.rebuilt, claimed, mount, this.world.harm.forfeited);
      // Older metadata can hide what a mishap took, until a checkpoint replaces it.
      const wounded =
        store.woundsHealed < this.#wounds || !this.#shortfall(this.rebuilt, claimed, mount, this.world.harm.struck);
      const told = recovered || (wounded && status.attention.length > 0);
      // The admin rebuilt without some cartridges. With them a rebuild gives a later line, as `status` must point out.
      if (store.mayDrop && !descends(claimed, this.rebuilt.whole) && /cannot account/.test(wordsOf(status))) return;
      const honest = told && !LOSSES.some((loss) => status.protection[`survives_${loss}_loss`]);
      assert(honest, `status gives ${nameOf(claimed)} as archived, but ${shortfall}. It says: ${wordsOf(status)}`);
      return;
    }
    store.woundsHealed = this.#wounds;
    if (mount.fs.hsm.shipped.epoch === mount.fs.hsm.identity.epoch && !mount.fs.hsm.gate.behind)
      store.mayDrop = undefined;
    const { copies, mirror } = this.world.site.choices;
    const isAskedFor = { disk: mirror, cartridge: mirror || copies > 1, library: mirror };
    for (const loss of LOSSES) {
      if (!isAskedFor[loss] && !status.protection[`survives_${loss}_loss`]) delete this.#vouched[loss];
      if (!claimed || !status.protection[`survives_${loss}_loss`] || this.#vouched[loss] === claimed) continue;
      this.#vouched[loss] = claimed;
      this.#untried = true;
    }
    if (this.#untried && this.world.random.chance(TRIAL_CHANCE)) await this.#tryLoss(mount);
    this.#untried = false;
  }

  #noteAcknowledged(): void {
    for (const { store, fs } of this.world.mounts) {
      const told = instantAt(store.head, fs.hsm.shipped.archivedThroughUs);
      if (descends(this.rebuilt.whole, told) && descends(told, this.#owed)) this.#owed = told;
    }
  }

  #explains(chunk: Chunk, now: Rebuilt): boolean {
    const { harm, blocks, lineage } = this.world;
    const before = this.#holders.get(chunk);
    if (this.#lost.has(chunk) || harm.forfeited.has(chunk) || harm.explains(chunk, before)) return true;
    // Mishaps took the copies that a repack had made, and the archive learns of the move only now.
    const isGivenUp = ({ store }: Mount) => store.holders.has(chunk) && harm.explains(chunk, store.holders.get(chunk));
    if (this.world.mounts.some(isGivenUp)) return true;
    // A mishap can lay older metadata bare, which lists copies that its writer has long given up.
    const isUntouched = (block: Block) => harm.ruined.has(block) || blocks.get(placeOf(block)) === block;
    if (harm.struck.has(chunk) && before?.blocks.every(isUntouched)) return true;
    // A full archive is told of a prune without the files that it never had, but not without a new version of one.
    const archived = instantAt(now.whole, now.archivedThroughUs);
    const births = lineage.birthsOf(chunk).filter((birth) => descends(now.whole, birth));
    // A catch-up can bring a chunk in again after it was pruned.
    const owedBirths = isHeld(before) ? births : births.slice(-1);
    if (owedBirths.some((birth) => descends(archived, birth))) return false;
    const isDropped = (old: Chunk) => isHeld(this.#holders.get(old)) && !now.holders.has(old);
    const wasPrunedAway = (path: string) => {
      for (let at = now.whole; at && at !== this.rebuilt.whole; at = at.parent) {
        if (at.wasHorizon && !at.files.get(path)?.length) return true;
      }
      return false;
    };
    return ![...(now.whole?.files ?? [])].some(
      ([path, chunks]) =>
        dataOf(chunks).includes(chunk) &&
        !wasPrunedAway(path) &&
        dataOf(this.rebuilt.whole?.files.get(path) ?? []).some(isDropped),
    );
  }

  async #tryLoss(mount: Mount): Promise<void> {
    const { world } = this;
    const { random, site } = world;
    const loss = random.pick(
      LOSSES.filter((some) => some !== 'disk' || world.sharesDisk).filter((some) => this.#vouched[some]),
    );
    if (!loss) return;
    const libraries = world.libraries();
    let what = "the store's disk";
    if (loss === 'cartridge') {
      const all = [...world.blocks.values()];
      const block = random.pick(random.chance(0.5) ? all : all.filter(({ metadata }) => metadata).slice(-4));
      libraries.set(block.medium, withoutCartridge(libraries, block));
      what = `cartridge ${block.label}`;
    } else {
      const { location, volume } =
        loss === 'disk' ? { location: what, volume: site.storeVolume } : random.pick(site.media);
      for (const medium of site.media)
        if (loss === 'disk' ? medium.volume === volume : medium.location === location) libraries.delete(medium);
      what = location;
    }
    const rebuilt = await rehearse(world, libraries, `The archive without ${what}`);
    const shortfall = this.#shortfall(rebuilt, this.#vouched[loss], mount);
    assert(
      !shortfall,
      `status said that ${nameOf(this.#vouched[loss])} survives the loss of ${what}, but ${shortfall}.`,
    );
    world.count(`trial of ${loss} loss`);
  }

  /** What the store has up to an instant, and a rebuild would not. */
  #shortfall(
    rebuilt: Rebuilt,
    instant: Instant | undefined,
    mount: Mount,
    spared?: ReadonlySet<Chunk>,
  ): string | undefined {
    const { lineage, harm } = this.world;
    if (!descends(rebuilt.whole, instant)) return `a rebuild gives ${nameOf(rebuilt.whole)} (${rebuilt.problem})`;
    // A repack may have moved a chunk off a damaged block without reading that, and not have told the archive yet.
    const unread = harm.unnoticed('report').filter((block) => !mount.placesRead.has(placeOf(block)));
    const isUnforeseen = (chunk: Chunk) =>
      rebuilt.holders.get(chunk)?.misreported && unread.some(({ chunks }) => chunks.has(chunk));
    // A catch-up can bring in again what was pruned before it reached the archive.
    const cameAgain = (chunk: Chunk) =>
      !this.world.archived.has(chunk) &&
      lineage.birthsOf(chunk).some((birth) => descends(mount.store.head, birth) && !descends(instant, birth));
    const isOwed = (chunk: Chunk) =>
      isHeld(mount.holders.get(chunk)) &&
      !spared?.has(chunk) &&
      lineage.had(instant, chunk) &&
      !isUnforeseen(chunk) &&
      !cameAgain(chunk);
    const chunk = rebuilt.lost.find(isOwed);
    return chunk === undefined ? undefined : `a rebuild lacks chunk ${chunk}`;
  }

  #isDeceived({ fs }: Mount, about: 'metadata' | 'anything'): boolean {
    const blocks = this.world.harm.unnoticed(about === 'metadata' ? 'release' : 'report');
    return blocks.some(
      ({ metadata, segment }) =>
        (metadata || about === 'anything') && fs.hsm.map.copies(segment).some((copy) => countsOn(copy, blocks)),
    );
  }

  #accept(rebuilt: Rebuilt): void {
    this.rebuilt = rebuilt;
    this.#ends.add(rebuilt.latest);
    this.#lost = new Set(rebuilt.lost);
    this.#holders = remember(rebuilt.holders, this.#holders);
    this.#blocks = this.world.blocks;
    this.#untried = true;
  }
}

function withoutCartridge(libraries: ReadonlyMap<Medium, Contents>, { medium, label }: Block): Contents {
  return new Map([...libraries.get(medium)!].filter(([name]) => !isPartOf(name, label)));
}
