// Keeps a second writer out of a bucket or a directory.
import { fencedError, overtakenError } from '../library-errors.js';
import { LibraryError } from '../library.js';
import { decodeWord, encodeWord, type Word } from '../word.js';
import { discard, type Entry, type Objects } from './objects.js';
import { CLAIMS, numberName, OWNER, parseNumberName, WORD_STEM } from './keys.js';

interface Claim {
  readonly epoch: number;
  readonly writer: string;
  readonly store?: string;
  recorded: boolean;
}

function highestEpoch(entries: readonly Entry[], floor: number): number {
  return entries.reduce((highest, { name }) => Math.max(highest, parseNumberName(name) ?? 0), floor);
}

/** Oldest first. */
function wordNames(entries: readonly Entry[]): string[] {
  return entries.map(({ name }) => name).filter((name) => name.startsWith(WORD_STEM));
}

/** One object for each epoch and for the last word, which only the first to ask for it can create. */
export class Fence {
  readonly #bucket: Objects;
  /** A claim that met an outage stays unrecorded, and the next check records it. */
  #claim: Claim = { epoch: 0, writer: '', recorded: true };
  /** The name of the last word that this process said. */
  #said: string | undefined;

  constructor(bucket: Objects) {
    this.#bucket = bucket;
  }

  /** The highest epoch, or 0. */
  async highest(): Promise<number> {
    return highestEpoch(await this.#bucket.list(CLAIMS), 0);
  }

  async lastWord(): Promise<Word | undefined> {
    return (await this.#words()).last;
  }

  async say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    await this.#checkClaim();
    const { names, last } = await this.#words();
    if (last && !mayFollow(last)) throw overtakenError(this.#bucket.location);
    const own = WORD_STEM + numberName(word.count);
    // What sorts after the new word and can be followed is damaged, and would hide it.
    for (const name of names) if (name >= own) await this.#bucket.remove(CLAIMS + name);
    if (!(await this.#bucket.create(CLAIMS + own, [encodeWord(word)]))) throw overtakenError(this.#bucket.location);
    // Two writers may have chosen different counts. The one that sees the other's word gives way.
    if (wordNames(await this.#checkClaim()).some((name) => name !== own && !names.includes(name))) {
      await discard(this.#bucket, CLAIMS + own);
      throw overtakenError(this.#bucket.location);
    }
    this.#said = own;
    for (const name of names) if (name < own && !(await discard(this.#bucket, CLAIMS + name))) break;
  }

  async claim(epoch: number, writer: string, store?: string): Promise<void> {
    this.#claim = { epoch, writer, store, recorded: false };
    await this.#checkClaim();
  }

  /** Fails if another writer has taken over, or has had the last word. */
  async check(): Promise<void> {
    const names = wordNames(await this.#checkClaim());
    if (this.#said !== undefined && names.at(-1) !== this.#said) throw overtakenError(this.#bucket.location);
  }

  async #words(): Promise<{ names: string[]; last: Word | undefined }> {
    for (let gone: string | undefined; ;) {
      const names = wordNames(await this.#bucket.list(CLAIMS, { stem: WORD_STEM }));
      const name = names.at(-1);
      if (name === undefined || name === gone) return { names, last: undefined };
      const bytes = await this.#bucket.get(CLAIMS + name);
      if (bytes) return { names, last: decodeWord(bytes, `${this.#bucket.location}/${CLAIMS}${name}`) };
      // Its writer has just replaced it.
      gone = name;
    }
  }

  /** Resolves with what follows this writer's claim in the folder. */
  async #checkClaim(): Promise<Entry[]> {
    const claim = this.#claim;
    // Epochs of different stores say nothing about each other, so the owner is settled first.
    if (!claim.recorded && claim.store !== undefined && !(await this.#holds(OWNER, claim.store))) {
      const message = `${this.#bucket.location} holds another store. Give this pool a prefix of its own.`;
      throw new LibraryError('refused', message);
    }
    const later = await this.#bucket.list(CLAIMS, { after: numberName(claim.epoch) });
    const highest = highestEpoch(later, claim.epoch);
    if (highest > claim.epoch) throw fencedError(this.#bucket.location, claim.epoch, highest);
    if (claim.recorded) return later;
    const won = await this.#holds(CLAIMS + numberName(claim.epoch), claim.writer);
    if (!won) throw fencedError(this.#bucket.location, claim.epoch, claim.epoch);
    claim.recorded = true;
    return this.#checkClaim();
  }

  /** Whether the object has this text, which it is given if it does not exist. */
  async #holds(key: string, text: string): Promise<boolean> {
    const found = await this.#bucket.get(key);
    if (found) return found.toString() === text;
    return (await this.#bucket.create(key, [Buffer.from(text)])) || (await this.#bucket.get(key))?.toString() === text;
  }
}
