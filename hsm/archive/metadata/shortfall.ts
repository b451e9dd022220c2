// Whether a catalog that was filled from the archive has all of it, and which cartridges it would need if not.
import { Failure } from '../../../base/errors.js';
import type { Basis } from '../../basis.js';
import type { Survey } from '../../gate/succession.js';
import { sourceOf } from '../../pools/stand-ins.js';
import { isOnline } from '../cartridges.js';

export interface Shortfall {
  /** Whether it is certain that the archive holds no later metadata. */
  readonly whole: boolean;
  /** Whether it is certain that it does. */
  readonly short: boolean;
  /** The cartridges that are not at hand and that hold, or may hold, the only copy of something. */
  readonly wanted: readonly string[];
}

const NAMED_CARTRIDGES = 20;

function naming(labels: readonly string[], state: string): string[] {
  if (labels.length === 0) return [];
  const more = labels.length > NAMED_CARTRIDGES ? ` and ${labels.length - NAMED_CARTRIDGES} more` : '';
  const names = `${labels.slice(0, NAMED_CARTRIDGES).join(', ')}${more}`;
  return [labels.length > 1 ? `Cartridges ${names} are ${state}.` : `Cartridge ${names} is ${state}.`];
}

const WITHOUT = {
  data: 'All metadata is at hand, so --allow-missing gives the whole tree, with some files unreadable until the cartridges are back.',
  metadata: 'To go on without, and lose the latest changes and the data that is only there, add --allow-missing.',
  everything: 'No metadata can be read without them.',
};

const IMPORTERS = { 'this command': '--import', 'its own store': '`varve library import` on their own store' };

export class MissingCartridges extends Failure {
  constructor(
    readonly labels: readonly string[],
    exported: ReadonlySet<string>,
    atStake: keyof typeof WITHOUT,
    importer: keyof typeof IMPORTERS = 'this command',
  ) {
    const [out, gone] = [labels.filter((label) => exported.has(label)), labels.filter((label) => !exported.has(label))];
    super(
      [
        'The archive cannot be read whole, so nothing was changed.',
        ...naming(out, `exported, and ${IMPORTERS[importer]} brings exported cartridges back in`),
        ...naming(gone, 'missing, or in a library that was not named'),
        WITHOUT[atStake],
      ].join(' '),
    );
  }
}

/** `stuck` says that some metadata was found and could not be used. `vaulted` accepts data on exported cartridges. */
export function shortfallOf(hsm: Basis, survey: Survey, stuck: boolean, vaulted = false): Shortfall {
  const { identity, cartridges, shipped, map, options } = hsm;
  const { epoch, throughUs } = shipped;
  const words = survey.words(identity.store);
  const ahead = words.filter((word) => word.epoch > epoch || (word.epoch === epoch && word.through > throughUs));
  // A word that is older than some block proves nothing, and version 1 said none.
  const lastCount = Math.max(0, ...words.map(({ count }) => count));
  const vouched =
    lastCount > 0 && survey.lastBlocks(identity.store).every(({ after }) => (after?.count ?? 0) <= lastCount);
  const unread = cartridges.all().flatMap((some) => (!isOnline(some) && some.usedBytes > 0 ? [some.label] : []));
  const isAtHand = (label: string): boolean => {
    const cartridge = cartridges.find(label);
    return cartridge !== undefined && isOnline(cartridge);
  };

  const short = stuck || ahead.length > 0;
  const whole = !short && (vouched || unread.length === 0);
  const named = ahead.flatMap(({ labels }) => labels).filter((label) => !isAtHand(label));
  const forMetadata = whole ? [] : vouched && ahead.length > 0 ? named : [...named, ...unread];
  const missing = map
    .labels()
    .filter((label) => sourceOf(label) === undefined)
    .filter((label) => (vaulted ? cartridges.isMissing(label) : !isAtHand(label)));
  const forData = options.catalog.column<string>(
    `WITH missing AS (SELECT value FROM json_each(?))
     SELECT DISTINCT label FROM copies c JOIN segments ON id = segment WHERE label IN missing AND good AND NOT metadata
     AND NOT EXISTS (SELECT 1 FROM copies WHERE segment = c.segment AND good AND label NOT IN missing)`,
    JSON.stringify(missing),
  );
  return { whole, short, wanted: [...new Set([...forMetadata, ...forData])].sort() };
}
