// Makes a commit or a restore one instant, although the kernel answers from its caches without asking the daemon.
//
// The caches are emptied before the change and not after it. Meanwhile names and attributes are given out as not to be
// cached. Pages cannot be given out that way, so reads of the files that will change are held back.
import type { KernelCache, Staleness } from '../../../fs/core.js';
import type { Vfs } from '../../../fs/vfs.js';
import { pathsOf } from '../../../fs/view.js';
import { Turns } from '../../../base/waiting.js';
import type { Notifier } from './context.js';
import type { Range, Reads } from './reads.js';

const WHOLE_FILE: Range = { start: 0, end: Infinity };
/** A file that is written without pause never stays out of the cache. Its last pages are dropped after the change. */
const MOST_PASSES = 8;
/** After this long, dropping pages is taken to be blocked by a read that is held back. It grows with each pass. */
const PATIENCE_MS = 4;
const INODES_PER_BREATH = 1024;

/** What `ranges` cover and `holes` do not, in order and without overlaps. */
export function subtract(ranges: readonly Range[], holes: readonly Range[]): Range[] {
  const byStart = (a: Range, b: Range): number => a.start - b.start;
  const left: Range[] = [];
  let done = 0;
  const keep = (start: number, end: number): void => {
    if (start < end) left.push({ start: left.at(-1)?.end === start ? (left.pop()?.start ?? start) : start, end });
  };
  const sortedHoles = holes.toSorted(byStart);
  for (const { start, end } of ranges.toSorted(byStart)) {
    let from = Math.max(start, done);
    for (const hole of sortedHoles) {
      keep(from, Math.min(hole.start, end));
      from = Math.max(from, hole.end);
    }
    keep(from, end);
    done = Math.max(done, end);
  }
  return left;
}

export class Coherence implements KernelCache {
  readonly #turns = new Turns();

  constructor(
    private readonly vfs: Vfs,
    private readonly reads: Reads,
    private readonly kernel: Notifier,
  ) {}

  replace(foresee: () => Staleness, change: () => Staleness): Promise<void> {
    return this.#turns.take(async () => {
      const { vfs, reads, kernel } = this;
      const { journal } = vfs.fs.hsm;
      const foreseen = foresee();
      const foreseenAtUs = journal.lastRecordUs;
      let stale: Staleness, cached: Map<number, Range[]>, disturbed: boolean;
      vfs.cacheable = false;
      try {
        // Names come first: dropping one takes its directory's lock, whose holder may be waiting for a page.
        for (const link of foreseen.names) await kernel.dropName(link);
        await this.#dropAttributes(foreseen.inodes);
        await this.#seal([...foreseen.contents.keys()]);
        vfs.fs.writes.settle();
        disturbed = journal.lastRecordUs !== foreseenAtUs;
        stale = change();
        for (const ino of stale.contents.keys()) reads.restart(ino);
      } finally {
        vfs.cacheable = true;
        cached = reads.unseal();
      }
      // An answer that was already on its way may have put attributes back.
      await this.#dropAttributes(stale.inodes);
      await this.#teachSizes(stale);
      // If programs changed anything meanwhile, the change may differ from what was foreseen.
      for (const link of disturbed ? stale.names : []) await kernel.dropName(link);
      for (const ino of stale.contents.keys()) {
        await this.#dropPages(ino, (!disturbed && cached.get(ino)) || [WHOLE_FILE], PATIENCE_MS);
      }
    });
  }

  async #dropAttributes(inodes: readonly number[]): Promise<void> {
    for (const [index, ino] of inodes.entries()) {
      this.kernel.dropAttributes(ino);
      if (index % INODES_PER_BREATH === INODES_PER_BREATH - 1) await this.vfs.fs.options.clock.breathe();
    }
  }

  /** The kernel appends at the size that it last heard of, and no notification corrects that. */
  async #teachSizes({ contents }: Staleness): Promise<void> {
    const { openFiles, present } = this.vfs.fs;
    const moved = [...contents.keys()].filter((ino) => {
      const use = openFiles.use(present, ino);
      return use?.endMoved && use.writers > 0 && this.reads.locked(ino).length === 0;
    });
    if (moved.length > 0) await this.kernel.askForSizes(moved.flatMap((ino) => pathsOf(present.view, ino).slice(0, 1)));
  }

  #isOpen(ino: number): boolean {
    return this.vfs.fs.openFiles.isOpen(this.vfs.fs.present, ino);
  }

  /** Open files come last, so that their readers wait for the shortest time. */
  async #seal(files: readonly number[]): Promise<void> {
    const { reads } = this;
    let left = files.toSorted((a, b) => Number(this.#isOpen(a)) - Number(this.#isOpen(b)));
    for (let pass = 0; pass < MOST_PASSES && left.length > 0; pass++) {
      for (const ino of left) {
        const ranges = reads.sealed.get(ino) ?? [WHOLE_FILE];
        reads.sealed.set(ino, []);
        await this.#dropPages(ino, ranges, PATIENCE_MS << pass);
      }
      left = files.filter((ino) => reads.sealed.get(ino)?.length);
    }
  }

  async #dropPages(ino: number, ranges: readonly Range[], patienceMs: number): Promise<void> {
    const { clock } = this.vfs.fs.options;
    const relent = (): void => {
      this.reads.letThrough(ino);
      cancel = clock.after(patienceMs, relent);
    };
    let cancel = clock.after(patienceMs, relent);
    try {
      for (const range of subtract(ranges, this.reads.locked(ino))) await this.kernel.dropPages(ino, range);
    } finally {
      cancel();
    }
  }
}
