// Seeded lives of a store that adopts: it is stopped at any step, cancelled, rebuilt, and loses sight of its source.
import { expect, test } from 'vitest';
import { Errno, Failure } from '../../base/errors.js';
import { unfinishedOf } from '../../fs/adopt/unfinished.js';
import { resolvePath } from '../../fs/view.js';
import { fillSource, outline, Site } from '../adopt/site.js';
import { Stopped } from './power.js';
import { Random } from './random.js';

const SEEDS = Number(process.env.VARVE_ADOPTION_SEEDS ?? 6);
const EVENTS_PER_LIFE = 14;
const WEIGHTS = { adopt: 5, cancel: 2, fullDisk: 1, read: 2, away: 2, takeIn: 2, write: 2, prune: 2, rebuild: 1 };

class Life {
  readonly #random: Random;
  /** The files that must be there, and the trees that must be as in the source. */
  readonly #files = new Map<string, Buffer>();
  readonly #untouched = new Set<string>();
  #tried: string[] = [];
  #names = 0;

  constructor(
    seed: number,
    private readonly site: Site,
    private readonly original: ReadonlyMap<string, Buffer>,
    private readonly seen: Set<string>,
  ) {
    this.#random = new Random(seed);
  }

  async live(): Promise<void> {
    const { site } = this;
    const { store } = site;
    for (let count = 0; count < EVENTS_PER_LIFE; count++) {
      const event = count === 0 ? 'adopt' : this.#random.weighted(WEIGHTS);
      const stops = ['adopt', 'cancel', 'takeIn'].includes(event) && this.#random.chance(0.7);
      if (stops) store.power.fault = { kind: 'stop', steps: this.#random.below(this.#random.pick([8, 16, 40])) };
      try {
        await this[event]();
        store.power.fault = undefined;
        this.seen.add(event);
      } catch (error) {
        if (!(error instanceof Stopped) && !store.power.off) throw error;
        await this.#recover(event);
      }
      await this.#judge();
    }
    for (const pool of site.pools.slice(1)) await store.run(site.client.call('poolRemove', { pool }));
    site.away = true;
    await this.rebuild();
    expect(site.pools).toEqual(['main']);
    expect(await store.unreadable(this.#files)).toEqual([]);
    await this.#judge();
  }

  async adopt(): Promise<void> {
    const to = this.#newName();
    await this.site.adopt(to, { copy: this.#random.chance(0.2) });
    expect(resolvePath(this.site.store.fs.present.view, to)).toBeDefined();
  }

  async cancel(): Promise<void> {
    const cancel = new AbortController();
    let left = this.#random.below(this.original.size);
    const onProgress = () => left-- === 0 && cancel.abort(new Failure('Cancelled.'));
    await this.#leavesNothing('Cancelled.', () =>
      this.site.adopt(this.#newName(), {}, { signal: cancel.signal, onProgress }),
    );
  }

  async fullDisk(): Promise<void> {
    const { disks } = this.site.store.hsm;
    const assertRoom = disks.assertRoom.bind(disks);
    let full = false;
    disks.assertRoom = (demand) => {
      if (full && demand === 'grow') throw new Errno('ENOSPC', 'Full.');
    };
    await this.#leavesNothing('Full.', () => this.site.adopt(this.#newName(), {}, { onProgress: () => (full = true) }));
    disks.assertRoom = assertRoom;
  }

  async read(): Promise<void> {
    expect(await this.site.store.unreadable(this.#some())).toEqual([]);
  }

  async away(): Promise<void> {
    const { site } = this;
    const some = this.#some();
    await site.store.migrate();
    site.away = true;
    const failed = await site.store.unreadable(some);
    site.away = false;
    if (failed.length > 0) this.seen.add('a read failed while the source was away');
    expect(await site.store.unreadable(some)).toEqual([]);
  }

  async takeIn(): Promise<void> {
    const { site } = this;
    if (site.pools.length === 1) return;
    await site.store.run(site.client.call('poolRemove', { pool: this.#random.pick(site.pools.slice(1)) }));
  }

  async write(): Promise<void> {
    const { store } = this.site;
    const path = this.#random.pick([
      `own-${++this.#names}`,
      ...[...this.#some().keys()].filter((some) => some.includes('/b/')),
    ]);
    this.#untouched.delete(path.split('/')[0]!);
    this.#files.set(path, await store.write(path, 1 + this.#random.below(30_000)));
    await store.run(store.hsm.journal.sync());
  }

  async prune(): Promise<void> {
    const { store } = this.site;
    await store.prune();
    await store.run(store.hsm.archive.sync());
    await store.repack();
  }

  async rebuild(): Promise<void> {
    const { site } = this;
    await site.store.run(site.store.hsm.archive.sync());
    await site.store.replaceStore();
    await site.restart(true);
    if (site.pools.length > 1) this.seen.add('rebuilt while the source was needed');
  }

  async #leavesNothing(message: string, attempt: () => Promise<unknown>): Promise<void> {
    const { site } = this;
    const slices = () => site.store.fs.tables.catalog.number('SELECT count(*) FROM slices');
    const before = [site.pools, slices(), await site.store.list('')];
    const error = await attempt().catch((failure: unknown) => failure);
    site.store.power.assertOn();
    expect(error).toMatchObject({ message });
    expect([site.pools, slices(), await site.store.list('')]).toEqual(before);
  }

  async #recover(event: string): Promise<void> {
    const { site } = this;
    const { store } = site;
    this.seen.add(`stopped in ${event}`);
    for (let done = false; !done;) {
      if (this.#random.chance(0.5)) store.cutPower();
      else store.kill();
      await site.restart();
      expect(await store.problems()).toEqual([]);
      if (unfinishedOf(store.fs)) this.seen.add('an unfinished tree was found');
      if (this.#random.chance(0.7)) store.power.fault = { kind: 'stop', steps: this.#random.below(5) };
      await site.tidy().catch((error: unknown) => expect(store.power.off, String(error)).toBe(true));
      done = !store.power.off;
      if (!done) this.seen.add('stopped while tidying');
    }
    store.power.fault = undefined;
    // What the page cache kept is durable from here on.
    await store.run(store.hsm.journal.sync());
  }

  async #judge(): Promise<void> {
    const { store, source } = this.site;
    for (const to of this.#tried.splice(0).filter((some) => resolvePath(store.fs.present.view, some))) {
      this.#untouched.add(to);
      for (const [path, bytes] of this.original) this.#files.set(`${to}/${path}`, bytes);
    }
    for (const to of this.#untouched) expect(outline(store, to)).toEqual(outline(source, ''));
    expect(unfinishedOf(store.fs)).toBeUndefined();
    expect(await store.problems()).toEqual([]);
  }

  #newName(): string {
    this.#tried.push(`tree-${++this.#names}`);
    return `tree-${this.#names}`;
  }

  #some(): Map<string, Buffer> {
    return new Map([...this.#files].filter(() => this.#random.chance(10 / this.#files.size)));
  }
}

test('a tree is adopted whole or not at all, and stays readable through all that follows', async () => {
  const seen = new Set<string>();
  for (let seed = 1; seed <= SEEDS; seed++) {
    const site = await Site.make(seed, {
      segmentBytes: 2 ** 15,
      limitBytes: 2 ** (seed % 2 ? 18 : 22),
      tapeBytes: 2 ** 24,
    });
    // So many that the adoption takes several steps.
    const files = await fillSource(site.source, 55, 300);
    await new Life(seed, site, files, seen).live().catch((error: Error) => {
      throw new Error(`Seed ${seed}: ${error.message}`, { cause: error });
    });
  }
  expect([...seen]).toEqual(
    expect.arrayContaining([
      ...Object.keys(WEIGHTS),
      ...['adopt', 'cancel', 'takeIn'].map((event) => `stopped in ${event}`),
      'an unfinished tree was found',
      'stopped while tidying',
      'a read failed while the source was away',
      'rebuilt while the source was needed',
    ]),
  );
});
