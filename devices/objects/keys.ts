// The names of the objects; see docs/internals/cartridges.md.
export const BLOCKS = 'blocks/';
export const ENDS = 'ends/';
export const CLAIMS = 'claims/';
/** In the folder of claims and after them all, so that one listing shows both. */
export const WORD_STEM = 'word.';
export const OWNER = 'store';

/** Fixed width, so that listings come in numeric order. */
export function numberName(value: number): string {
  return String(value).padStart(16, '0');
}

export function parseNumberName(name: string): number | undefined {
  return /^\d{16}$/.test(name) ? Number(name) : undefined;
}

export function blockKey(label: string, position: number): string {
  return `${BLOCKS}${label}/${numberName(position)}`;
}

export function endKey(label: string, end: number): string {
  return `${ENDS}${label}.${numberName(end)}`;
}

/** An empty block takes one byte, so that positions always grow. */
export function endOf(position: number, lengthBytes: number): number {
  return position + Math.max(1, lengthBytes);
}
