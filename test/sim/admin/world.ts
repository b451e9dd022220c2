// One site's life under one seed: what runs in it, what has been done to it, and the checks after each step.
import assert from 'node:assert/strict';
import { Catalog } from '../../../devices/catalog/catalog.js';
import { codeOf, Failure } from '../../../base/errors.js';
import { newIdentity, writeIdentity } from '../../../hsm/identity.js';
import { SimulatedClock } from '../clock.js';
import { chainLimitsOf } from '../chain-limits.js';
import { Random } from '../random.js';
import { ArchiveWatch } from './oracles/archive-watch.js';
import { Census, exportedFrom, placeOf, type Blocks } from './oracles/census.js';
import { finishOutside, governBy } from './site/determinism.js';
import { Harm } from './oracles/holders.js';
import { Lineage, shownBy, type Chunk, type Instant } from './oracles/lineage.js';
import type { Contents, Medium, Volume } from './site/media.js';
import { PurgeWatch } from './oracles/purge-watch.js';
import { Site, type LayoutName } from './site/site.js';
import { age, checkHoldings, checkReports, recognise } from './oracles/store-watch.js';
import { Mount, Run, Store } from './site/store.js';
import { WriteWatch } from './oracles/write-watch.js';

/** How often each kind of event took effect, and how often each outcome was seen. */
export class Tally {
  readonly events = new Map<string, number>();
  readonly outcomes = new Map<string, number>();

  get total(): number {
    return [...this.events.values()].reduce((sum, count) => sum + count, 0);
  }
}

export class World {
  readonly random: Random;
  readonly site: Site;
  readonly census: Census;
  readonly lineage = new Lineage();
  readonly harm: Harm;
  readonly archive = new ArchiveWatch(this);
  readonly purges = new PurgeWatch(this);
  readonly writes = new WriteWatch(this);
  /** Every snapshot that was ever asked for. No name is used twice. */
  readonly snapshots = new Map<string, Instant>();
  /** The chunks that have been on some cartridge. */
  readonly archived = new Set<Chunk>();
  /** The store, and at times a clone of it. */
  readonly mounts: Mount[] = [];
  /** Old copies of the store. */
  readonly backups: Store[] = [];
  /** Old copies of libraries. */
  readonly libraryBackups: { medium: Medium; contents: Contents; states: readonly string[] }[] = [];
  /** Cartridges that were taken away, and may come back. */
  readonly away: { medium: Medium; label: string; contents: Contents }[] = [];
  /** A share is unmounted or full. */
  shareTroubled = false;
  /** How far the wall clock is from the truth. */
  clockErrorMs = 0;
  /** What has happened, in order. */
  readonly story: string[] = [];
  blocks: Blocks = new Map();
  storeId = '';
  /** The first thing that went wrong where nobody was waiting for it. */
  failure: Error | undefined;
  readonly #filled = new WeakSet<Mount>();
  readonly #aside = new SimulatedClock(finishOutside);

  constructor(
    seed: number,
    layout: LayoutName,
    readonly tally: Tally,
  ) {
    governBy(seed);
    this.random = new Random(seed);
    this.site = new Site(this.random, layout, chainLimitsOf(seed));
    this.harm = new Harm(this.site.clock);
    this.census = new Census(this.site.key);
  }

  async create(): Promise<void> {
    const { site } = this;
    await site.format();
    const store = new Store(site);
    const identity = newIdentity({ key: site.key?.id ?? '' });
    this.storeId = identity.store;
    const catalog = Catalog.open(store.catalogPath, { durable: false });
    writeIdentity(catalog, identity);
    catalog.commit();
    catalog.close();
    const { fs } = await this.mount(store, false, ({ fs }) => {
      store.head = this.lineage.add(shownBy(fs), undefined, new Map(), 0);
    });
    await this.run(fs.hsm.journal.sync());
  }

  count(outcome: string): void {
    const { outcomes } = this.tally;
    outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
  }

  note(line: string): void {
    this.story.push(`${(this.site.clock.elapsedUs / 1e6).toFixed(3)} ${line}`);
  }

  /** Counts an event that took effect, and adds it to the story. */
  happened(event: string, detail = ''): void {
    const { events } = this.tally;
    events.set(event, (events.get(event) ?? 0) + 1);
    this.note(`  ${event}: done ${detail}`);
  }

  get exported(): Set<string> {
    const { main, mirror, mirrorAway } = this.site;
    const offSite = [...this.blocks.values()].flatMap(({ medium, label }) =>
      mirrorAway && medium === mirror ? label : [],
    );
    return new Set([...[main, mirror].flatMap(exportedFrom), ...offSite]);
  }

  get sharesDisk(): boolean {
    return this.site.media.some(({ volume }) => volume === this.site.storeVolume);
  }

  get volumes(): Volume[] {
    const { storeVolume, main, mirror } = this.site;
    return [...new Set([storeVolume, main.volume, mirror.volume])].filter((volume) => volume !== undefined);
  }

  get isTight(): boolean {
    return this.volumes.some((volume) => volume.isTight);
  }

  libraries(): Map<Medium, Contents> {
    return new Map(this.site.media.map((medium) => [medium, medium.contents()]));
  }

  /** Rejects with `Stopped` if the process stops first. */
  run<T>(work: Promise<T>, process?: Run): Promise<T> {
    return this.site.clock.run(work, () => process?.power.assertOn());
  }

  /** A command that works on a store that is not mounted. */
  start(store: Store, readOnly = false): Run {
    const run: Run = new Run(this.site, store, readOnly, (...change) => this.writes.observe(run, ...change));
    this.writes.begins(run);
    return run;
  }

  /** `learn` tells the model of a tree that it cannot know yet. */
  async mount(store: Store, readOnly: boolean, learn?: (mount: Mount) => void | Promise<void>): Promise<Mount> {
    const mount: Mount = new Mount(this.site, store, readOnly, (...change) => this.writes.observe(mount, ...change));
    this.writes.begins(mount);
    try {
      await this.run(mount.recover(), mount);
      await learn?.(mount);
      recognise(this, mount);
    } catch (error) {
      mount.kill();
      throw error;
    }
    this.mounts.push(mount);
    mount.mayBeBehind = this.isOvertaken(store) || this.writes.mayHearStrayWord(store);
    await this.run(mount.serve(), mount);
    return mount;
  }

  async unmount(mount: Mount): Promise<void> {
    try {
      await this.run(mount.unmount());
      mount.store.promised = mount.store.head;
    } catch (error) {
      if (!(error instanceof Failure && (this.diskWasFull(mount) || mount.store.tampered))) throw error;
    }
    this.#drop(mount);
    mount.end();
  }

  kill(mount: Mount): void {
    this.#drop(mount);
    mount.kill();
    // A recall is not promised, so it may be lost.
    const { holders } = mount.store;
    for (const [chunk, holder] of holders) holders.set(chunk, { ...holder, cached: false });
  }

  cutPower(): void {
    for (const mount of [...this.mounts]) {
      this.kill(mount);
      mount.store.cache.cutPower();
    }
    for (const medium of [this.site.main, this.site.mirror]) medium.cutPower();
  }

  /** Whether the libraries hold anything that this store did not write and has not learnt of. */
  isOvertaken(store: Store): boolean {
    return this.writes.isOvertaken(store);
  }

  diskWasFull(mount: Mount): boolean {
    if (this.isTight) this.#filled.add(mount);
    return this.#filled.has(mount);
  }

  /** Throws unless the error is a clear refusal, for which the model knows a cause. */
  excuse(mount: Mount, error: unknown): void {
    if (mount.power.off) return;
    if (!(error instanceof Failure)) throw error;
    if (mount.spoiltBlocks > 0 && error.message.includes('cannot be read back')) return;
    if (mount.lostWord && /changed by something other|word\.json/.test(error.message)) return;
    if (mount.store.tampered && /catalog .* is damaged/.test(error.message)) return;
    const refusing = mount.readOnly || mount.mayBeBehind || this.isOvertaken(mount.store) || this.diskWasFull(mount);
    const unreadable = this.exported.size + this.harm.ruined.size + this.harm.forfeited.size > 0;
    const ended = mount.ending;
    if (!refusing && !unreadable && !ended && !this.shareTroubled && codeOf(error) !== 'ENOSPC') throw error;
  }

  /** Takes the census of the media. */
  async survey(): Promise<void> {
    const before = this.blocks;
    this.blocks = await this.#aside.run(this.census.of(this.libraries()));
    for (const [sign, these, others] of [
      ['-', before, this.blocks],
      ['+', this.blocks, before],
    ] as const) {
      const changed = [...these].filter(([place, block]) => others.get(place) !== block);
      if (changed.length > 0) this.note(`    ${sign} ${changed.map(([, block]) => block.description).join(', ')}`);
    }
    for (const [place, block] of this.blocks) {
      if (before.get(place) === block) continue;
      this.harm.heal(block);
      for (const chunk of block.chunks) this.archived.add(chunk);
      this.writes.attribute(block);
    }
    this.writes.surveyed();
    this.purges.surveyed();
  }

  /** Lets the admin's hands change the media, and notes exactly what that destroyed. */
  async tamper(change: () => unknown, seen: 'in the inventory' | 'only by reading'): Promise<boolean> {
    await this.checkHoldings();
    const before = new Set(this.blocks.values());
    const { exported } = this;
    await change();
    await this.survey();
    const after = new Set(this.blocks.values());
    const gone = [...before].filter((block) => !after.has(block));
    // Nobody can see what happens to a cartridge that was carried away.
    const unseen = new Set([...exported, ...this.exported]);
    for (const block of gone) {
      const hidden = seen === 'only by reading' || unseen.has(block.label);
      for (const { placesRead } of this.mounts) placesRead.delete(placeOf(block));
      this.harm.strike(block, { hidden, whileMounted: this.mounts.length > 0 });
    }
    const swapped = [...gone, ...[...after].filter((block) => !before.has(block))];
    for (const { cartridgesSwapped } of this.mounts) for (const { label } of swapped) cartridgesSwapped.add(label);
    if (gone.length > 0) await this.archive.afterMishap();
    return gone.length > 0 || after.size > before.size;
  }

  async checkArchive(): Promise<void> {
    await this.survey();
    for (const mount of this.mounts) age(this, mount);
    if (this.failure) throw this.failure;
    await this.archive.check();
  }

  /** The checks that let no time pass. */
  async checkHoldings(): Promise<void> {
    await this.checkArchive();
    for (const mount of this.mounts) checkHoldings(this, mount);
  }

  async check(): Promise<void> {
    for (const mount of [...this.mounts]) {
      const status = await this.run(mount.client.call('status', {}));
      await this.checkArchive();
      mount.mayBeBehind ||= this.isOvertaken(mount.store) || this.writes.mayHearStrayWord(mount.store);
      checkHoldings(this, mount);
      checkReports(this, mount, status);
      const { archivedThroughUs } = mount.fs.hsm.shipped;
      if (this.isOvertaken(mount.store)) continue;
      this.purges.checkClaims(mount, status);
      await this.archive.checkClaims(mount, status, archivedThroughUs);
    }
    this.writes.checkErasures();
  }

  dispose(): void {
    for (const mount of this.mounts) mount.end();
    this.site.dispose();
  }

  #drop(mount: Mount): void {
    const index = this.mounts.indexOf(mount);
    assert(index >= 0);
    this.mounts.splice(index, 1);
    age(this, mount);
    this.site.storeVolume.disks.delete(mount.store.cache);
  }
}
