// A store directory with what the model knows of it, and a daemon that runs on it.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'smol-toml';
import { parseSettings, type Config, type Settings } from '../../../../daemon/config.js';
import { Jobs } from '../../../../daemon/jobs.js';
import { localClient, type Client } from '../../../../daemon/methods/index.js';
import type { Service } from '../../../../daemon/methods/method.js';
import { SettingsFile } from '../../../../daemon/pools/settings-file.js';
import { FILES } from '../../../../daemon/store/layout.js';
import { openSources } from '../../../../daemon/store/libraries.js';
import { Upkeep } from '../../../../daemon/upkeep.js';
import { Catalog } from '../../../../devices/catalog/catalog.js';
import type { Clock } from '../../../../base/clock.js';
import type { Library } from '../../../../devices/library.js';
import { FileSystem, type FileSystemOptions } from '../../../support/inside.js';
import { SCHEMA } from '../../../../fs/tables/schema.js';
import { Vfs } from '../../../../fs/vfs.js';
import { decodeBlock } from '../../../../hsm/archive/format/block.js';
import type { SimulatedDisk } from '../../disk.js';
import { Power } from '../../power.js';
import { placeOf, type Block } from '../oracles/census.js';
import type { Holders } from '../oracles/holders.js';
import type { Chunk, Files, Instant } from '../oracles/lineage.js';
import type { Medium, Process } from './media.js';
import type { Site } from './site.js';

export interface Sight {
  readonly states: readonly string[];
  readonly blocks: readonly Block[];
  readonly givenUp: readonly Instant[];
}

export class Store {
  readonly id: number;
  head!: Instant;
  /** The latest instant that no crash may take. */
  promised: Instant | undefined;
  /** The tree that a change under way would make. */
  pending: Files | undefined;
  snapshots = new Map<string, Instant>();
  /** What held each chunk when the store was last checked. */
  holders: Holders = new Map();
  /** The blocks that it wrote, and those that were there when it joined the archive's line of descent. */
  blocks = new Set<Block>();
  seen = new Set<Block>();
  /** The admin has told it to take the place of the line that ends here. */
  mayDrop: Instant | undefined;
  /** The ends of all lines that the archive had held when it joined. It goes on from one, and the rest are given up. */
  givenUp: readonly Instant[] = [];
  /** The states of libraries that it brought about, or has read the archive to learn of. */
  states = new Set<string>();
  /** Chunks that the archive did not hold when this store was made from it. */
  forfeited = new Set<Chunk>();
  /** How often the archive had been harmed when it last held all that this store says it does. */
  woundsHealed = 0;
  /** Its catalog was damaged or replaced, and not repaired since. */
  tampered = false;
  /** The store that it is a copy of. */
  original: Store | undefined;

  constructor(
    private readonly site: Site,
    public path = site.newDirectory(),
    readonly cache: SimulatedDisk = site.newCache(),
  ) {
    this.id = ++site.stores;
  }

  get catalogPath(): string {
    return join(this.path, FILES.catalog);
  }

  /** As a snapshot of the file system takes it, whether or not it is mounted. */
  copy(): Store {
    const copy = new Store(this.site, this.site.newDirectory(this.path), this.cache.copy());
    const { head, promised, pending, tampered, mayDrop } = this;
    Object.assign(copy, {
      head,
      promised,
      pending,
      tampered,
      mayDrop,
      original: this,
      snapshots: new Map(this.snapshots),
    });
    copy.woundsHealed = this.woundsHealed;
    copy.givenUp = this.givenUp;
    copy.forfeited = new Set(this.forfeited);
    return Object.assign(copy, {
      blocks: new Set(this.blocks),
      seen: new Set(this.seen),
      states: new Set(this.states),
    });
  }

  /** It has read the archive, and stands at its end. */
  learn({ states, blocks, givenUp }: Sight): void {
    if (givenUp.length > this.givenUp.length) this.givenUp = givenUp;
    for (const state of states) this.states.add(state);
    for (const block of blocks) this.seen.add(block);
  }

  discard(): void {
    this.site.storeVolume.disks.delete(this.cache);
    rmSync(this.path, { recursive: true });
  }
}

/** A program that has a store open. */
export class Run implements Process {
  readonly power = new Power();
  readonly clock: Clock;
  readonly config: Config;
  /** Its drives write checkpoints, and batches that replace others, wrongly, and report success. */
  spoilsCheckpoints = false;
  spoiltBlocks = 0;
  /** The blocks that it has read whole since they were last damaged. */
  readonly placesRead = new Set<string>();
  #catalog: Catalog | undefined;

  constructor(
    protected readonly site: Site,
    readonly store: Store,
    readonly readOnly: boolean,
    readonly onChange: (medium: Medium, name: string, how: 'write' | 'destroy') => void,
  ) {
    const { clock } = site;
    const after: Clock['after'] = (delayMs, action) => clock.after(delayMs, () => this.power.off || action());
    const breathe = () => new Promise<void>((resolve) => after(0.001, resolve));
    this.clock = { nowUs: () => clock.nowUs(), monotonicUs: () => clock.monotonicUs(), after, breathe };
    this.config = site.config;
  }

  async open(): Promise<FileSystemOptions> {
    const { site, store, power } = this;
    const catalog = (this.#catalog = Catalog.open(store.catalogPath, { durable: false }));
    catalog.upgrade(SCHEMA);
    const commit = catalog.commit.bind(catalog);
    catalog.commit = () => (power.step('catalog'), commit());
    site.storeVolume.disks.add(store.cache);
    const directory = site.storeVolume.attach(store.cache, power, () => {});
    return { ...(await this.options()), catalog, directory };
  }

  /** Opens the libraries. */
  async options(): Promise<Omit<FileSystemOptions, 'catalog' | 'directory'>> {
    const { site, readOnly } = this;
    const atHand = site.media.filter((medium) => medium.volume || medium !== site.mirror || !site.mirrorAway);
    const libraries = await Promise.all(atHand.map((medium) => this.openLibrary(medium)));
    const options = site.optionsFor(this.config, libraries, this.clock);
    const sources = await openSources(site.home, this.config, () => site.source!.open(this.clock), options.log);
    return { ...options, sources, readOnly };
  }

  protected async openLibrary(medium: Medium): Promise<Library> {
    const library = await medium.open(this);
    this.#makeFallible(library);
    return library;
  }

  /** Closing a catalog folds its write-ahead log in, which a kill does not, so the store goes on from a copy. */
  kill(): void {
    const { store } = this;
    const before = store.path;
    store.path = this.site.newDirectory(before);
    this.end();
    rmSync(before, { recursive: true });
  }

  end(): void {
    this.power.off = true;
    this.#catalog?.close();
    this.#catalog = undefined;
  }

  #makeFallible(library: Library): void {
    const read = library.read.bind(library);
    library.read = (drive, label, position, maxBytes = Infinity) => {
      if (maxBytes === Infinity) this.placesRead.add(placeOf({ label, position }));
      return read(drive, label, position, maxBytes);
    };
    const append = library.append.bind(library);
    library.append = (drive, label, block) => {
      const build = (position: number) => {
        const parts = block.build(position);
        if (!this.spoilsCheckpoints) return parts;
        const bytes = Buffer.concat(parts);
        const { batch } = decodeBlock(bytes, label, position).head.segment;
        if (!batch?.checkpoint && !batch?.earlier) return parts;
        this.spoiltBlocks++;
        bytes[bytes.length - 1]! ^= 1;
        return [bytes];
      };
      return append(drive, label, { ...block, build });
    };
  }
}

/** What `Daemon` does, but for FUSE and the socket. */
export class Mount extends Run {
  fs!: FileSystem;
  vfs!: Vfs;
  service!: Service;
  client!: Client;
  /** The commands that are still running. */
  readonly commands = new Set<Promise<void>>();
  /** What holds each chunk now. */
  holders: Holders = new Map();
  /** Another has written to the archive since this store did, at some time during this mount. */
  mayBeBehind = false;
  /** A library's last word went from under it, which stops a write that is under way. */
  lostWord = false;
  /** Cartridges that were changed under it. Until the next mount, it may take them for missing or in use. */
  readonly cartridgesSwapped = new Set<string>();
  /** It is being unmounted, or has ended. */
  ending = false;
  #settingsText = '';
  #jobs!: Jobs;
  #upkeep!: Upkeep;

  async recover(): Promise<void> {
    const { config, site } = this;
    const fs = (this.fs = new FileSystem(await this.open()));
    this.#jobs = new Jobs(this.clock, fs.options.log);
    const write = (text: string) => (this.power.step('catalog'), (this.#settingsText = text));
    this.#settingsText = stringify(site.settings);
    const settings = new SettingsFile(
      { name: FILES.config, read: () => this.#settingsText, write },
      this.#settingsText,
    );
    const openPool = async (pool: string) =>
      site.adopted.has(pool)
        ? site.source!.open(this.clock)
        : site.optionsFor(config, [await this.openLibrary(site.mirror)], this.clock).devices[0]!;
    const service = (this.service = { fs, config, settings, openPool, jobs: this.#jobs, notices: new Map() });
    const { damage } = fs.start();
    if (damage) service.notices.set('log', damage);
    this.vfs = new Vfs(fs, false);
    this.client = localClient(service);
    this.#upkeep = new Upkeep(service);
  }

  /** What its varve.toml says now. */
  storedSettings(): Settings {
    return parseSettings(this.#settingsText, FILES.config);
  }

  serve(): Promise<void> {
    return this.#upkeep.start();
  }

  missesSwapped(label: string): boolean {
    return this.cartridgesSwapped.has(label) && this.fs.hsm.cartridges.isMissing(label);
  }

  async unmount(): Promise<void> {
    this.ending = true;
    try {
      await Promise.all([this.#jobs.close(), this.#upkeep.stop(), this.fs.hsm.stopArchive()]);
    } finally {
      await this.fs.close();
    }
  }
}
