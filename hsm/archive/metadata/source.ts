// Finds the store in an archive from which an empty catalog is to be filled.
import { firstOf } from '../../../base/assert.js';
import { Failure, UsageError } from '../../../base/errors.js';
import type { Cartridge } from '../../../devices/library.js';
import { Survey } from '../../gate/succession.js';
import { newIdentity, writeIdentity } from '../../identity.js';
import type { HsmOptions } from '../../options.js';
import { isOnline } from '../cartridges.js';
import { requireKey } from '../format/key-check.js';
import type { ArchiveScan, FoundBlock } from './scan.js';
import { MissingCartridges } from './shortfall.js';

/** The libraries hold no metadata of the store. */
export class EmptyArchive extends Failure {}

/**
 * A library may hold a stray cartridge or two, so without `wanted` the store with the most is meant. A real changer is
 * often shared, and there the admin must choose.
 */
function chooseStore(scan: ArchiveScan, where: string, wanted: string | undefined): FoundBlock | undefined {
  const stores = [...storesIn(scan)].filter(([store]) => store.startsWith(wanted ?? ''));
  const [first, second] = stores.map(([, blocks]) => blocks).sort((a, b) => b.length - a.length);
  const shared = scan.lastBlocks().some(({ device }) => device.library.traits.shared);
  if (second && (shared || first?.length === second.length)) {
    const named = stores.map(([store, blocks]) => (shared ? `${store} (as on ${firstOf(blocks).label})` : store));
    throw new UsageError(`${where} holds several stores: ${named.join(', ')}. Choose with --store-id.`);
  }
  return first?.[0];
}

/** The last block of each cartridge, by store. */
function storesIn(scan: ArchiveScan): Map<string, FoundBlock[]> {
  const stores = new Map<string, FoundBlock[]>();
  for (const block of scan.lastBlocks()) {
    const { store } = block.segment;
    stores.set(store, [...(stores.get(store) ?? []), block]);
  }
  return stores;
}

export class Source {
  readonly survey: Survey;
  readonly where: string;

  private constructor(private readonly options: HsmOptions) {
    this.survey = new Survey(options.devices);
    this.where = options.devices.map(({ library }) => library.location).join(' and ');
  }

  /** Gives the catalog the identity of that store, in a new epoch. `storeId` may be only the start of the id. */
  static async find(options: HsmOptions, storeId: string | undefined): Promise<Source> {
    const source = new Source(options);
    const { survey, where } = source;
    await survey.update();
    const block = chooseStore(survey.scan, where, storeId);
    if (!block) {
      const cause = `${where} holds nothing of ${storeId ? `store ${storeId}` : 'any store'}.`;
      const others = [...storesIn(survey.scan).keys()].map((store) => `It holds store ${store}.`);
      throw source.nothing(
        [cause, ...others, ...survey.scan.problems, 'A store writes its metadata there with `varve sync`.'].join(' '),
      );
    }
    requireKey(block.segment.key, options.key);
    source.#name(block.segment.store, block.segment.key);
    return source;
  }

  /** As `find`, for a store that has written no metadata. */
  static async without(options: HsmOptions, store: string): Promise<Source> {
    const source = new Source(options);
    await source.survey.update();
    source.#name(store, options.key?.id ?? '');
    return source;
  }

  get exported(): Set<string> {
    return new Set(this.#unread().flatMap(({ label, place }) => (place === 'exported' ? [label] : [])));
  }

  /** The error for an archive in which no metadata was found. */
  nothing(cause: string): Failure {
    const labels = this.#unread().map(({ label }) => label);
    return labels.length > 0 ? new MissingCartridges(labels, this.exported, 'everything') : new EmptyArchive(cause);
  }

  #unread(): Cartridge[] {
    return this.options.devices
      .flatMap(({ library }) => library.cartridges())
      .filter((some) => !isOnline(some) && some.usedBytes > 0);
  }

  #name(store: string, key: string): void {
    writeIdentity(this.options.catalog, newIdentity({ store, key, epoch: this.survey.nextEpoch(store) }));
  }
}
