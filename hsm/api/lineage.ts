// A store's place on the archive's line of descent: rebuilding, following and taking over.
import { Failure } from '../../base/errors.js';
import type { Word } from '../../devices/word.js';
import { Replica } from '../archive/metadata/replica.js';
import { ArchiveScan, chainOf } from '../archive/metadata/scan.js';
import { MissingCartridges, shortfallOf } from '../archive/metadata/shortfall.js';
import type { Source } from '../archive/metadata/source.js';
import { forkUs, isOfAnotherLine } from '../gate/forks.js';
import { inherit, planSuccession, succeed, type Succession, type Survey } from '../gate/succession.js';
import type { Parts } from '../parts.js';
import { savedSetting, saveSetting } from '../settings.js';

export interface RebuildRequest {
  /** Which store, if the archive holds several: its id, or the start of it. */
  readonly storeId?: string | undefined;
  /** Goes on without cartridges that hold, or may hold, the only copy of something. */
  readonly allowMissing?: boolean | undefined;
  /**
   * For a store that is only being mended: another writer stays at work until this one first writes to the archive, and
   * exported cartridges are not asked for unless they hold metadata.
   */
  readonly lazy?: boolean;
  /** Refuses a library with changes that the rest went on without, which the new store's first write would hide. */
  readonly oneLine?: boolean;
}

/** A writer that dies between a batch and its word leaves a change that no glance shows. */
const SCAN_ANYWAY_US = 3600e6;
const NAMED_FAULTS = 3;

export class Lineage {
  readonly #parts: Parts;
  #scan: ArchiveScan | undefined;
  /** What a glance at the libraries showed before the last scan that left nothing to do, and when that was. */
  #followed: { readonly sight: string; readonly atUs: number } | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Shared by all copies, followers and rebuilds of the store. */
  get storeId(): string {
    return this.#parts.identity.store;
  }

  /** Fills an empty catalog with all the metadata of the source. Returns what could not be read. */
  async fill(
    source: Source,
    { allowMissing, lazy, oneLine, follower }: RebuildRequest & { follower: boolean },
  ): Promise<string[]> {
    const parts = this.#parts;
    const { journal, options } = parts;
    const { survey } = source;
    const { scan } = survey;
    const replica = this.#replica();
    let found = await replica.catchUp(scan);
    // Replaced metadata is better than none, but an exported cartridge may spare the long search for it.
    if (
      source.exported.size === 0 &&
      (found.used.length === 0 || (await this.#endsShort(survey, found.stuck, allowMissing)))
    ) {
      await scan.searchEverywhere();
      const later = await replica.catchUp(scan);
      found = { ...later, used: [...found.used, ...later.used] };
    }
    if (found.used.length === 0) {
      throw source.nothing(
        [`${source.where} holds no complete metadata.`, ...scan.problems, ...found.problems].join(' '),
      );
    }
    parts.sets.forget();
    await parts.cartridges.survey();
    if (follower) {
      await journal.commitCatalog();
      return [...scan.problems, ...found.problems];
    }
    if (oneLine) this.#requireOneLine(survey);
    const lacking = shortfallOf(parts, survey, found.stuck, lazy);
    if (lacking.wanted.length > 0 && !allowMissing) {
      const refusal = new MissingCartridges(lacking.wanted, source.exported, lacking.whole ? 'data' : 'metadata');
      // Damage may be the only reason why the other cartridges are needed.
      refusal.message = [
        refusal.message,
        ...scan.damage.slice(0, NAMED_FAULTS),
        ...found.problems.slice(0, NAMED_FAULTS),
      ].join(' ');
      throw refusal;
    }

    // An old writer on another machine may be running. Once it is fenced, a second look finds all that it wrote.
    // A portable library is claimed by the first write, so that a rebuild can be rehearsed beside its store.
    const shared = lazy ? [] : options.devices.filter(({ library }) => !library.traits.portable);
    if (shared.length > 0) {
      for (const device of shared) await parts.gate.descent.claim(device);
      await survey.update();
      const later = await replica.catchUp(scan);
      found = { ...later, used: [...found.used, ...later.used] };
    }
    const { used, stuck } = found;
    const { whole, short } = shortfallOf(parts, survey, stuck);
    const checkpoint = used.findLastIndex((batch) => batch.checkpoint);
    replica.adopt(used.slice(Math.max(0, checkpoint)), options.target);
    await inherit(parts, survey, used.at(-1), whole);
    await journal.commitCatalog();
    const unreached = short && !stuck ? ['The latest metadata cannot be read, so the last changes are lost.'] : [];
    return [...scan.problems, ...found.problems, ...unreached];
  }

  /** In place of `fill`, for a source without metadata: takes on its words and cartridges. */
  async inherit({ survey }: Source): Promise<void> {
    await this.#parts.cartridges.survey();
    await inherit(this.#parts, survey, undefined, true);
  }

  /** For a follower: applies what the writer has added since the last call. Returns what stood in the way. */
  async follow(): Promise<string[]> {
    const { shipped, protection, options } = this.#parts;
    const atUs = options.clock.monotonicUs();
    const sight = await this.#glance();
    const last = this.#followed;
    if (last && last.sight === sight && atUs - last.atUs < SCAN_ANYWAY_US) return [];
    this.#followed = undefined;
    const words =
      sight === undefined ? [] : await Promise.all(options.devices.map(({ library }) => library.lastWord()));
    const scan = (this.#scan ??= new ArchiveScan(options.devices));
    await scan.update();
    const { problems } = await this.#replica().catchUp(scan);
    const applied = scan
      .batches(this.storeId)
      .filter(({ epoch, through }) => epoch === shipped.epoch && through <= shipped.throughUs);
    const chain = chainOf(applied).flatMap((batch) => batch.parts);
    protection.followedChain = chain.map((copies) => ({
      metadata: true,
      labels: [...new Set(copies.map(({ label }) => label))],
    }));
    // In a bucket that is a replica, a word can arrive before its batch.
    const isReached = (word: Word | undefined): boolean =>
      !word || word.epoch < shipped.epoch || (word.epoch === shipped.epoch && word.through <= shipped.throughUs);
    if (sight !== undefined && problems.length === 0 && words.every(isReached)) this.#followed = { sight, atUs };
    return problems;
  }

  /** The last record that this store is sure to have in common with one that it replaces. */
  forkUs(old: Lineage): number {
    return forkUs(this.#parts, old.#parts);
  }

  /** Reads the archive, and changes nothing. */
  planSuccession(): Promise<Succession> {
    return planSuccession(this.#parts);
  }

  /** Makes a store that is behind the archive's writer. */
  succeed(plan: Succession): Promise<void> {
    return succeed(this.#parts, plan);
  }

  /** A text that travels to the archive with the metadata, so that a rebuild has it. */
  savedSetting(name: string): string | undefined {
    return savedSetting(this.#parts, name);
  }

  /** Saves those texts, and what the options ask of copies. */
  saveSettings(texts: Readonly<Record<string, string>>): void {
    this.#parts.protection.saveSettings();
    for (const [name, text] of Object.entries(texts)) saveSetting(this.#parts, name, text);
  }

  #requireOneLine(survey: Survey): void {
    const { devices } = this.#parts.options;
    const apart = devices.find((device) => {
      const word = survey.wordIn(device, this.storeId);
      return word && isOfAnotherLine(this.#parts, word);
    });
    if (!apart || devices.length === 1) return;
    const { location } = apart.library;
    throw new Failure(
      `${location} holds changes that the rest of the archive went on without, as after a rebuild that left it out. ` +
        'One store cannot have both, so nothing was changed. Rebuild without that library. Then rebuild from it alone ' +
        'into another directory, mount that with --read-only, and copy across what you want. ' +
        'To give those changes up, add --allow-missing.',
    );
  }

  /** Whether the latest metadata is lost, and not just on a cartridge that will be asked for. */
  async #endsShort(survey: Survey, stuck: boolean, allowMissing = false): Promise<boolean> {
    await this.#parts.cartridges.survey();
    const { short, wanted } = shortfallOf(this.#parts, survey, stuck);
    // The blocks of a take-over index none of the metadata that its first checkpoint is about to replace.
    const hidden = survey.lastBlocks(this.storeId).some(({ segment }) => segment.epoch > this.#parts.shipped.epoch);
    return (short || hidden) && (allowMissing || wanted.length === 0);
  }

  /** Undefined unless every library can be glanced at. */
  async #glance(): Promise<string | undefined> {
    const sights = await Promise.all(this.#parts.options.devices.map(async ({ library }) => library.glance?.()));
    return sights.includes(undefined) ? undefined : sights.join('\n');
  }

  #replica(): Replica {
    const { journal, map, shipped, options, tables } = this.#parts;
    return new Replica(journal, map, shipped, { ...options, store: this.storeId, tables });
  }
}
