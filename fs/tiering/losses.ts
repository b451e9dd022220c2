// Which files have data with no good copy. Finding out can take long, so a large loss gets a recent count.
import type { Bytes } from '../../base/text/names.js';
import type { Tally } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { pathsOf } from '../view.js';

export interface Loss {
  /** Files of the present. */
  readonly files: number;
  /** The first of them. */
  readonly paths: readonly Bytes[];
  /** What only the past refers to. */
  readonly historyBytes: number;
  /** What was lost from the archive, and not on its way there. */
  readonly archivedBytes: number;
}

const NO_LOSS: Loss = { files: 0, paths: [], historyBytes: 0, archivedBytes: 0 };
const NAMED_FILES = 5;
/** A caller waits for this many steps of a count. */
const PATIENCE_BREATHS = 400;
/** A count that outlasted that is not repeated for this many times as long as it took. */
const REST_FACTOR = 20;

export class Losses {
  #loss: Loss | undefined;
  #countedKey = '';
  #restUntilUs = 0;
  #counting: Promise<void> | undefined;
  #outlasted = false;

  constructor(private readonly fs: FileSystem) {}

  /** `bare` is the data that has no good copy in the archive. Undefined while a large loss is first counted. */
  async current(bare: readonly Tally[]): Promise<Loss | undefined> {
    const { hsm, writes, options } = this.fs;
    writes.settle();
    if (bare.length === 0 && !hsm.copies.hasLostUnarchived()) {
      [this.#loss, this.#countedKey, this.#restUntilUs] = [undefined, '', 0];
      return NO_LOSS;
    }
    // Whatever could change the answer goes through the log, apart from where the cartridges are.
    const key = JSON.stringify([hsm.journal.writer.position, hsm.journal.writer.pendingBytes, bare]);
    if (key !== this.#countedKey && options.clock.monotonicUs() >= this.#restUntilUs) {
      this.#counting ??= this.#count(key)
        .catch(() => (this.#loss = undefined))
        .then(() => (this.#counting = undefined));
    }
    for (let breaths = 0; this.#counting && !this.#outlasted; breaths++) {
      this.#outlasted = breaths === PATIENCE_BREATHS;
      await options.clock.breathe();
    }
    return this.#loss;
  }

  async #count(key: string): Promise<void> {
    const { hsm, advisor, present, options } = this.fs;
    const startUs = options.clock.monotonicUs();
    this.#outlasted = false;
    const inos = new Set<number>();
    let [historyBytes, archivedBytes] = [0, 0];
    for await (const page of hsm.copies.lostSlices()) {
      for (const { id, length, segment } of page) {
        if (segment !== null) archivedBytes += length;
        const users = advisor.currentUsers(id);
        for (const ino of users) inos.add(ino);
        if (users.length === 0) historyBytes += length;
      }
    }
    const paths: Bytes[] = [];
    for (const ino of inos) if (paths.push(...pathsOf(present.view, ino).slice(0, 1)) >= NAMED_FILES) break;
    this.#restUntilUs = this.#outlasted ? startUs + REST_FACTOR * (options.clock.monotonicUs() - startUs) : 0;
    [this.#loss, this.#countedKey] = [{ files: inos.size, paths, historyBytes, archivedBytes }, key];
  }
}
