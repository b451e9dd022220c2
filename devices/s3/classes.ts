// What AWS says of its storage classes: how long each is billed for at least, and how long a restore takes at most.
const HOUR_SECONDS = 3600;
const DAY_MS = 86_400_000;

export const STORAGE_CLASSES = [
  'STANDARD',
  'REDUCED_REDUNDANCY',
  'STANDARD_IA',
  'ONEZONE_IA',
  'INTELLIGENT_TIERING',
  'GLACIER_IR',
  'GLACIER',
  'DEEP_ARCHIVE',
] as const;
export const RESTORE_TIERS = ['Expedited', 'Standard', 'Bulk'] as const;

export type StorageClass = (typeof STORAGE_CLASSES)[number];
export type RestoreTier = (typeof RESTORE_TIERS)[number];

export interface ColdOptions {
  /** For blocks of file data. All else is STANDARD. */
  readonly storageClass?: StorageClass | undefined;
  readonly restoreTier?: RestoreTier | undefined;
  readonly restoreDays?: number | undefined;
}

/** Long enough for a recall to be taken up again after a weekend. */
export const DEFAULT_RESTORE_DAYS = 3;

const BILLED_DAYS = new Map([
  ['STANDARD_IA', 30],
  ['ONEZONE_IA', 30],
  ['GLACIER_IR', 90],
  ['GLACIER', 90],
  ['DEEP_ARCHIVE', 180],
]);

export function leastBilledMs(storageClass: string): number {
  return (BILLED_DAYS.get(storageClass) ?? 0) * DAY_MS;
}

export function needsRestore(storageClass: string | undefined): boolean {
  return storageClass === 'GLACIER' || storageClass === 'DEEP_ARCHIVE';
}

/** A lifecycle rule can take an object to a class that lacks the pool's tier. */
export function tierFor(storageClass: string, wanted: RestoreTier = 'Standard'): RestoreTier {
  return storageClass === 'DEEP_ARCHIVE' && wanted === 'Expedited' ? 'Standard' : wanted;
}

export function restoreSeconds(storageClass: string, wanted?: RestoreTier): number {
  const deep = storageClass === 'DEEP_ARCHIVE';
  const seconds = { Expedited: 300, Standard: (deep ? 12 : 5) * HOUR_SECONDS, Bulk: (deep ? 48 : 12) * HOUR_SECONDS };
  return seconds[tierFor(storageClass, wanted)];
}
