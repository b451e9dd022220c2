// The names that the mount keeps for its special folders.
import type { Bytes } from '../../base/text/names.js';

/** They exist at the mount's root only, and are left out of its listing. */
export const SPECIAL_NAMES = ['.at', '.snapshots', '.versions', '.txn', '.queries'] as const;
export type SpecialName = (typeof SPECIAL_NAMES)[number];

export function isSpecialName(name: Bytes): name is SpecialName {
  return (SPECIAL_NAMES as readonly string[]).includes(name);
}
