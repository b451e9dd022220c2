// A compact set of inode numbers.

const PAGE_BITS = 4096;

/** A sparse bitmap. A `Set` of a million numbers takes tens of megabytes, and stalls the mount when it grows. */
export class InodeSet {
  size = 0;
  readonly #pages = new Map<number, Uint8Array>();

  add(ino: number): void {
    if (this.has(ino)) return;
    const number = Math.floor(ino / PAGE_BITS);
    let page = this.#pages.get(number);
    if (!page) this.#pages.set(number, (page = new Uint8Array(PAGE_BITS / 8)));
    const at = (ino % PAGE_BITS) >> 3;
    page[at] = (page[at] ?? 0) | (1 << (ino % 8));
    this.size++;
  }

  has(ino: number): boolean {
    const byte = this.#pages.get(Math.floor(ino / PAGE_BITS))?.[(ino % PAGE_BITS) >> 3] ?? 0;
    return (byte & (1 << (ino % 8))) !== 0;
  }

  /** Ascending. */
  *[Symbol.iterator](): Generator<number> {
    for (const [number, page] of [...this.#pages].sort(([a], [b]) => a - b)) {
      for (let at = 0; at < page.length; at++) {
        for (let bits = page[at] ?? 0; bits !== 0; bits &= bits - 1) {
          yield number * PAGE_BITS + 8 * at + (31 - Math.clz32(bits & -bits));
        }
      }
    }
  }
}
