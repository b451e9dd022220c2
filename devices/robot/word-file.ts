// word.json: the robot's last word, and the lock that makes replacing it one step for all processes.
import { type Clock, sleep } from '../../base/clock.js';
import { type Directory, readWhole, type Unlock } from '../disk/directory.js';
import { overtakenError } from '../library-errors.js';
import { decodeWord, encodeWord, type Word } from '../word.js';

const WORD_NAME = 'word.json';
const LOCK_PAUSE_MS = 20;

export class WordFile {
  /** The token of the last word that this process said. */
  #said: string | undefined;

  constructor(
    private readonly directory: Directory,
    private readonly clock: Clock,
  ) {}

  read(): Word | undefined {
    const bytes = readWhole(this.directory, WORD_NAME);
    return bytes && decodeWord(bytes, `${this.directory.path}/${WORD_NAME}`);
  }

  /** Writes to cartridges share the lock, so none that began under one word ends under another. */
  async lock(mode: 'shared' | 'exclusive', signal: AbortSignal): Promise<Unlock> {
    for (;;) {
      const unlock = this.directory.tryLock(mode);
      if (unlock) return unlock;
      await sleep(this.clock, LOCK_PAUSE_MS, signal);
    }
  }

  /** The caller holds the lock alone. */
  async replace(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    const { directory } = this;
    const last = this.read();
    if (last && !mayFollow(last)) throw overtakenError(directory.path);
    const draft = `${WORD_NAME}.new`;
    directory.remove(draft);
    const file = directory.create(draft);
    try {
      file.writeNow([encodeWord(word)], 0);
      await file.sync();
    } finally {
      file.close();
    }
    directory.rename(draft, WORD_NAME);
    this.#said = word.token;
    await directory.sync();
  }

  /** Throws if this process has said a word, and it is no longer the last. */
  check(): void {
    if (this.#said !== undefined && this.read()?.token !== this.#said) throw overtakenError(this.directory.path);
  }
}
