// Lists an open directory, with positions that stay valid while it changes.
import type { Listed } from '../node.js';
import type { Bytes } from '../../base/text/names.js';

export type PageReader = (after: Bytes) => Listed[];

export const PAGE_ENTRIES = 512;

/**
 * Reads a directory in name order, a page at a time. A position stands for a name and not for a count, so an entry
 * that is there throughout appears exactly once, whatever else comes and goes.
 */
export class DirectoryStream {
  /** The name before each position after the first. */
  #names: Bytes[] = [];
  #page: Listed[] = [];
  #pageStart = 0;
  #pageVersion = NaN;

  constructor(
    private readonly readPage: PageReader,
    /** Changes whenever the directory does. */
    private readonly version: () => number,
  ) {}

  /** How many entries have been reached. */
  get length(): number {
    return this.#names.length;
  }

  /** The entry at a position that was reached before, or undefined at the end. */
  at(position: number): Listed | undefined {
    const version = this.version();
    const index = position - this.#pageStart;
    const cached = version === this.#pageVersion && index >= 0;
    if (cached && (index < this.#page.length || this.#page.length < PAGE_ENTRIES))
      return this.#remember(position, this.#page[index]);
    for (let known = this.#names.length; known < position; known++) if (!this.at(known)) return undefined;
    this.#page = this.readPage(this.#names[position - 1] ?? '');
    this.#pageStart = position;
    this.#pageVersion = version;
    return this.#remember(position, this.#page[0]);
  }

  #remember(position: number, entry: Listed | undefined): Listed | undefined {
    if (entry) this.#names[position] = entry.name;
    return entry;
  }
}
