// Each change that a process makes to a medium, as it is made: whether that store may write, and may erase that.
import assert, { AssertionError } from 'node:assert/strict';
import { forfeit } from './adoption.js';
import { blankIn, placeOf, type Block } from './census.js';
import { descends, nameOf, type Chunk } from './lineage.js';
import type { Medium } from '../site/media.js';
import type { Run, Sight, Store } from '../site/store.js';
import type { World } from '../world.js';

/** The story has left what docs/reference/guarantees.md promises, so nothing can be asked of the rest of it. */
export class PastTheLimits extends Error {}

export class WriteWatch {
  /** For each library, a name for each run of writes that led to its present state. */
  readonly states = new Map<Medium, readonly string[]>();
  /** The admin is adding, exporting or importing cartridges, which no rule forbids. */
  handling = false;
  /** Blocks that the admin has given up with `repack --discard-unknown`. */
  readonly discarded = new Set<Block>();
  /** Cartridges that were away when the admin gave them up, until they are erased. */
  readonly discardedAway = new Set<string>();
  #copies = 0;
  /** For each chunk, the states in which a block with it was erased. */
  readonly #erasures = new Map<Chunk, string[]>();
  /** The states in which a library was claimed. A claim outlasts the loss of the last word. */
  readonly #claims = new Set<string>();
  readonly #writers = new Map<string, Set<Store>>();
  /** For each store, the blocks that it has written since its last metadata. No rebuild can name what they hold. */
  readonly #undescribed = new Map<Store, Block[]>();
  /** Blocks that a store has erased. An old copy of the library can bring them back. */
  readonly #erasedBlocks = new Set<string>();
  /** Programs that began on an old store when every trace of what it lacks was hidden. */
  readonly #blind = new WeakSet<Run>();
  #wordWasLost = false;
  #wasRewound = false;
  readonly #erased: { medium: Medium; label: string; copies: number; blank: string[] }[] = [];

  constructor(private readonly world: World) {}

  /** Call it when a store or a library is copied: the copy lacks what is written from now on. */
  copied(): void {
    this.#copies++;
  }

  /** An old copy of a library is back, with the state that it was copied in. */
  rewind(medium: Medium, states: readonly string[]): void {
    this.states.set(medium, states);
    this.#wasRewound = true;
    this.copied();
  }

  loseWord(medium: Medium): void {
    const claimed = (this.states.get(medium) ?? []).filter((state) => this.#claims.has(`${medium.pool} ${state}`));
    this.states.set(medium, claimed);
    this.copied();
    this.#wordWasLost = true;
    for (const mount of this.world.mounts) mount.lostWord = true;
  }

  /** Whether a copy of the store that went further erased a block with this chunk. The library may be old again since. */
  wasErasedByLater({ states }: Store, chunk: Chunk): boolean {
    return this.#erasures.get(chunk)?.some((state) => !states.has(state)) ?? false;
  }

  /** An old library may bring back a word that the store never heard, or one of the line that it gave up. */
  mayHearStrayWord(store: Store): boolean {
    return this.#wasRewound && (this.#wordWasLost || store.mayDrop !== undefined || store.givenUp.length > 0);
  }

  /** What is on the `hidden` cartridges does not count. */
  isOvertaken(store: Store, hidden: ReadonlySet<string> = new Set()): boolean {
    const { site, blocks, storeId } = this.world;
    const states = site.media.flatMap((medium) => this.states.get(medium) ?? []);
    const isNews = (block: Block) =>
      block.store === storeId && !hidden.has(block.label) && !store.blocks.has(block) && !store.seen.has(block);
    return states.some((state) => !store.states.has(state)) || [...blocks.values()].some(isNews);
  }

  /** Call it before a program has looked at the media. */
  begins(run: Run): void {
    if (this.#isTraceless(run.store)) this.#blind.add(run);
  }

  /** What a store that reads the archive from now on is sure to find. What others write meanwhile, it may miss. */
  sight(): Sight {
    this.copied();
    return {
      states: [...this.states.values()].flat(),
      blocks: [...this.world.blocks.values()],
      givenUp: this.world.archive.ends,
    };
  }

  observe(run: Run, medium: Medium, name: string, how: 'write' | 'destroy'): void {
    if (this.handling && !name.startsWith('word') && !(name.endsWith('.tape') && medium.contents().has(name))) return;
    const { world } = this;
    const { store } = run;
    const isClaim = /^claims\/|^library\.json/.test(name);
    try {
      assert(!run.readOnly, `A read-only mount changed ${name} of ${medium.location}.`);
      if (this.#replacesLine(store)) this.#takesOver(store);
      const { latest } = world.archive.rebuilt;
      const line = `${nameOf(store.head)}, and the archive has ${nameOf(latest)}`;
      // A claim can come between another store's batch and the word that seals it. Both stores then stop.
      const isRace = isClaim && world.mounts.length > 1 && descends(store.head, world.archive.owed);
      const current = !store.head || descends(store.head, latest) || this.#followsLeftover(store) || isRace;
      if (!current && this.#blind.has(run) && this.#isTraceless(store)) world.failure ??= new PastTheLimits();
      assert(current, `An old store changed ${name}: it has ${line}.`);
      if (how === 'destroy') this.#destroys(run, medium, name);
    } catch (error) {
      if (!(error instanceof AssertionError)) throw error;
      world.failure ??= error;
    }
    const state = this.#stateOf(store);
    const states = this.states.get(medium) ?? [];
    if (!states.includes(state)) this.states.set(medium, [...states, state]);
    store.states.add(state);
    if (isClaim) this.#claims.add(`${medium.pool} ${state}`);
    for (const other of world.mounts) other.mayBeBehind ||= other.store !== store;
    this.#writers.set(name, (this.#writers.get(name) ?? new Set<Store>()).add(store));
  }

  attribute(block: Block): void {
    for (const store of this.#writers.get(block.name) ?? []) {
      store.blocks.add(block);
      this.#undescribed.set(store, [...(this.#undescribed.get(store) ?? []), block]);
    }
  }

  surveyed(): void {
    this.#writers.clear();
    for (const [store, blocks] of this.#undescribed) {
      if (blocks.some(({ metadata }) => metadata)) this.#undescribed.delete(store);
    }
  }

  /** A cartridge that costs nothing to keep is erased only when no blank one would have done. */
  checkErasures(): void {
    for (const { medium, label, copies, blank } of this.#erased.splice(0)) {
      // Each of the other copies of that segment may have been on its way to a blank one.
      const spares = this.#blankIn(medium).filter((name) => blank.includes(name));
      assert(spares.length < copies, `Cartridge ${label} was erased before it was needed: ${spares.join()} are blank.`);
    }
  }

  /** Whether it lacks something, and yet no library has a word, a claim or a block at hand that would tell it so. */
  #isTraceless(store: Store): boolean {
    return this.isOvertaken(store) && !this.isOvertaken(store, this.world.exported);
  }

  /** A crash can leave a batch in a bucket with no end mark. No inventory shows it, and nobody was told that it is there. */
  #followsLeftover({ head }: Store): boolean {
    const { blocks, archive } = this.world;
    const isMarked = ({ medium, label, position }: Block) =>
      [...medium.contents().keys()].some(
        (key) => key.startsWith(`ends/${label}.`) && Number(key.slice(-16)) > position,
      );
    const leftover = [...blocks.values()].some((block) => block.metadata && !block.medium.volume && !isMarked(block));
    return leftover && descends(head, archive.owed);
  }

  /** A line that was given up can come to light again, when a mishap takes the metadata that replaced it. */
  #replacesLine({ head, mayDrop, givenUp }: Store): boolean {
    const { latest } = this.world.archive.rebuilt;
    if (mayDrop && descends(mayDrop, latest)) return true;
    return !descends(head, latest) && givenUp.some((end) => descends(end, latest));
  }

  /** Whoever takes over gives up the other store's line, and the places that it found for their common data. */
  #takesOver(store: Store): void {
    const { world } = this;
    world.archive.beforeTakeOver(store.head);
    store.givenUp = world.archive.ends;
    for (const [chunk, { cached, adopted, blocks }] of store.holders) {
      if (adopted || blocks.some((block) => world.blocks.get(placeOf(block)) === block)) continue;
      if (!cached) forfeit(world, store, chunk);
      else if (world.archived.has(chunk)) world.harm.forfeited.add(chunk);
    }
    if (!world.mounts.some((mount) => mount.store !== store)) store.learn(this.sight());
  }

  #stateOf({ id }: Store): string {
    return `${this.#copies} ${id}`;
  }

  #blankIn(medium: Medium): string[] {
    const { exported, mounts } = this.world;
    const isOut = (label: string) => exported.has(label) || mounts.some((mount) => mount.cartridgesSwapped.has(label));
    return blankIn(medium).filter((label) => !isOut(label));
  }

  #destroys({ store, config }: Run, medium: Medium, name: string): void {
    const { world } = this;
    const blocks = [...world.blocks.values()].filter((block) => block.medium === medium && block.name === name);
    for (const block of blocks) {
      const isOwn = block.store === world.storeId;
      const ofItsLine = [...block.chunks].every(
        (chunk) => world.lineage.had(store.head, chunk) || world.purges.secrets.has(chunk),
      );
      // Its writer keeps the disk copy of such a block, which looks to every other store like the leftover of a crash.
      const isLeftover = [...this.#undescribed.values()].some((some) => some.includes(block));
      const identity = `${placeOf(block)} ${[...block.chunks].join()}`;
      const givenUp =
        this.discarded.has(block) || this.discardedAway.has(block.label) || this.#erasedBlocks.has(identity);
      const known = isOwn && (store.blocks.has(block) || ofItsLine || isLeftover || givenUp);
      if (block.chunks.size > 0) this.#erasedBlocks.add(identity);
      assert(known, `The block at ${block.position} of ${block.label} was erased by a store that does not know it.`);
      for (const chunk of block.chunks)
        this.#erasures.set(chunk, [...(this.#erasures.get(chunk) ?? []), this.#stateOf(store)]);
    }
    const [first] = blocks;
    if (!first) return;
    if (medium.volume) this.discardedAway.delete(first.label);
    const late = medium.volume !== undefined && medium.volume !== world.site.storeVolume;
    world.count(late ? 'cartridge erased late' : medium.volume ? 'cartridge erased at once' : 'object deleted');
    const wasStained = blocks.some((block) => world.purges.stained.has(block));
    if (late && !wasStained && !medium.volume?.isTight)
      this.#erased.push({ medium, label: first.label, copies: config.archive.copies, blank: this.#blankIn(medium) });
  }
}
