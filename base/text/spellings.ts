// Unicode can spell one name in several ways: é is one character from Windows, and often e and an accent from a Mac.

/** The blocks that hold characters which are only another spelling of one other, as the Kelvin sign is of K. */
const BLOCKS_WITH_TWINS = [
  [0x340, 0x3ff],
  [0x1f00, 0x232a],
  [0xf900, 0xfaff],
  [0x2f800, 0x2fa1d],
] as const;
/** A character with its marks, or a letter of which Korean syllables are made. */
const CLUSTER = /\P{M}\p{M}*|\p{M}+/gu;
const JOINS = /[\p{M}\u1100-\u11ff]/u;

let twinned: Set<string> | undefined;

/** The same for all spellings of a text: Unicode's form C. */
export function composed(text: string): string {
  return /[^\0-\x7f]/.test(text) ? text.normalize('NFC') : text;
}

function hasTwin(character: string): boolean {
  twinned ??= new Set(
    BLOCKS_WITH_TWINS.flatMap(([first, last]) =>
      Array.from({ length: last - first + 1 }, (_, index) => String.fromCodePoint(first + index)),
    ).flatMap((twin) => (composed(twin) === twin ? [] : composed(twin))),
  );
  return twinned.has(character);
}

/** The runs of a text that all its spellings share. Something that can be spelled otherwise lies between each two. */
export function steadyRuns(text: string): string[] {
  const runs = [''];
  for (const [cluster] of composed(text).matchAll(CLUSTER)) {
    if (JOINS.test(cluster) || cluster.normalize('NFD') !== cluster || hasTwin(cluster)) runs.push('');
    else runs[runs.length - 1] += cluster;
  }
  return runs;
}
