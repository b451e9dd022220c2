// Bytes that lie end to end in several buffers.

export function totalLength(parts: readonly Buffer[]): number {
  let length = 0;
  for (const part of parts) length += part.length;
  return length;
}

/** The bytes in [start, end) of parts that lie end to end. */
export function partsBetween(parts: readonly Buffer[], start: number, end: number): Buffer[] {
  let at = 0;
  return parts.flatMap((part) => {
    const [from, to] = [Math.max(0, start - at), Math.min(part.length, end - at)];
    at += part.length;
    return from < to ? [part.subarray(from, to)] : [];
  });
}
