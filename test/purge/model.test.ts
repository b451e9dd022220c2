// Seeded lives with purges, power cuts, rebuilds and a follower: exactly what was named goes, and from every disk.
import { basename, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { changeLog } from '../../fs/history/change-log.js';
import { finishPurges } from '../../fs/purge/finish.js';
import { planPurge, purge } from '../../fs/purge/purge.js';
import { Power, Stopped } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';
import { DIRS, keyOf, Life, sightsAt, tokensIn, tokensOn, type Sight } from './life.js';

const SEEDS = Number(process.env.VARVE_PURGE_SEEDS ?? 6);

/** What must go and what must stay. The present version of a file, under a name that it had, may do either. */
function judge(life: Life, path: string): { go: Sight[]; stay: Sight[] } {
  const [top, name] = path.split('/');
  const { present, sights, lastNames } = life;
  // A directory that was renamed away is another thing, though the old path of a file in it still names that file.
  const isWithin = (sight: Sight) =>
    (lastNames.get(sight.dir) === top || (!!name && dirname(sight.path) === top)) &&
    (!name || basename(sight.path) === name);
  const members = new Set(sights.filter(isWithin).map(({ ino }) => ino));
  const verdictOn = (sight: Sight) => {
    if (!members.has(sight.ino) || present.includes(sight)) return 'stay';
    const now = present.filter(({ ino }) => ino === sight.ino);
    const isCurrent = now[0]?.bornUs === sight.bornUs;
    const own = sights.filter(({ ino }) => ino === sight.ino);
    const last = own.filter(({ timeUs }) => timeUs === own.at(-1)!.timeUs);
    if (name ? now.length === 0 || now.some(isWithin) : last.every(isWithin))
      return !isCurrent ? 'go' : name ? 'stay' : 'either';
    if (!isWithin(sight)) return 'stay';
    const sameVersion = sights.filter(({ ino, bornUs }) => ino === sight.ino && bornUs === sight.bornUs);
    if (now.some(isWithin)) return sameVersion.every(isWithin) && !isCurrent ? 'go' : 'either';
    return sameVersion.every(isWithin) || !name ? 'go' : 'either';
  };
  return {
    go: sights.filter((some) => verdictOn(some) === 'go'),
    stay: sights.filter((some) => verdictOn(some) === 'stay'),
  };
}

/** Runs work that the power may cut short. False if it did. */
async function survives(store: Store, work: () => Promise<unknown>, mostSteps: number): Promise<boolean> {
  const { random } = store;
  store.power.fault = random.chance(0.5) ? { kind: 'stop', steps: random.below(mostSteps) } : undefined;
  try {
    await work();
    store.power.fault = undefined;
    return true;
  } catch (error) {
    if (!(error instanceof Stopped || store.power.off)) throw error;
    store.cutPower();
    await store.boot();
    store.fs.start();
    await store.run(store.hsm.gate.confirm());
    return false;
  }
}

const texts = (sights: readonly Sight[]) => new Map(sights.map((sight) => [keyOf(sight), sight.text]));

test.each(Array.from({ length: SEEDS }, (_, index) => index + 1))('a life with purges: seed %i', async (seed) => {
  const store = await Store.make({ tapes: 10, tapeBytes: 512 * KIB, copies: 1 + (seed % 2) }, seed);
  const life = new Life(store);
  const { random } = store;
  const stored = () => store.fs.tables.catalog.value('SELECT total(length) FROM slices')!;
  const finish = () => finishPurges(store.fs, () => []);
  store.hsm.journal.commit([
    ['index', 'user.note', 'set', 'UTC'],
    ['cover', 'user.note', 1e9],
  ]);
  const purged = new Set<string>();
  for (let round = 0; round < 3; round++) {
    for (let step = 0; step < 24; step++) {
      await life.step();
      if (step === 8 || random.chance(0.04)) await store.run(store.hsm.archive.sync());
      if (random.chance(0.04)) await store.migrate();
      if (random.chance(0.04)) store.fs.timeline.createSnapshot(`s${round}-${step}`);
      if (random.chance(0.02)) await store.repack();
    }
    await store.run(store.hsm.journal.sync());
    await store.follow((follower) => follower.hsm.lineage.follow().then(() => undefined));
    const path = random.chance(0.3) ? random.pick(DIRS) : random.pick(life.sights).path;
    const { go, stay } = judge(life, path);
    const request = { path, force: !life.sights.some((sight) => sight.path.startsWith(path)) };
    const [plan, before] = [await store.run(planPurge(store.fs, request)), stored()];
    const archived = new Set(
      life.sights.filter(({ timeUs }) => timeUs <= store.hsm.archive.throughUs).map(({ ino }) => ino),
    );

    const stepped = async (force: boolean) => {
      const { clock, fs } = store;
      const breathe = clock.breathe.bind(clock);
      // Each step is made durable, so that a power cut can leave any part of a purge done.
      clock.breathe = () => fs.hsm.journal.sync();
      try {
        return await store.run(purge(fs, { path, force }, undefined, 1));
      } finally {
        clock.breathe = breathe;
      }
    };
    for (let force = request.force; !(await survives(store, () => stepped(force), 8)); force = true);
    expect(before - stored()).toBe(plan.bytes);
    while (!(await survives(store, () => store.run(finish()), 60)));

    life.sights = await store.run(life.shown());
    const shown = texts(life.sights);
    expect(go.filter((sight) => shown.has(keyOf(sight)))).toEqual([]);
    expect(stay.filter((sight) => shown.get(keyOf(sight)) !== sight.text)).toEqual([]);
    const kept = new Set(life.sights.flatMap(({ text }) => tokensIn(text)));
    for (const token of go.flatMap(({ text }) => tokensIn(text))) if (!kept.has(token)) purged.add(token);
    const among = (tokens: Iterable<string>) => [...tokens].filter((token) => purged.has(token));
    expect(among(tokensIn(JSON.stringify([...changeLog(store.fs.tables, '', 0, Infinity)])))).toEqual([]);
    expect(among(tokensOn(store.fs))).toEqual([]);

    // Before any sync, the archive alone has forgotten it too, and has what took the place of all that it had.
    await store.rebuild(store.library.copy(), async ({ fs, lost }) => {
      expect(among(tokensOn(fs))).toEqual([]);
      const bereft = life.present.filter(({ ino }) => archived.has(ino) && go.some((sight) => sight.ino === ino));
      expect(lost.filter((some) => bereft.some((sight) => sight.path === some))).toEqual([]);
    });
    await store.follow(async (follower) => {
      await follower.hsm.lineage.follow();
      await finishPurges(follower, () => []);
      expect(among(tokensOn(follower))).toEqual([]);
    });

    if (random.chance(0.3)) {
      await store.run(store.hsm.archive.sync());
      await store.replaceStore();
      await store.boot();
      store.fs.start();
    }
    while (!(await survives(store, () => store.run(store.hsm.libraries.repack([], {})), 80)));
    expect(store.hsm.gate.purges.holders().filter(({ reason }) => reason !== 'in-doubt')).toEqual([]);
    // A crash before a rebuild can leave blocks that the new store cannot account for.
    const doubted = store.hsm.gate.doubted();
    if (doubted.length > 0) await store.run(store.hsm.libraries.repack(doubted, { discardUnknown: true }));
    const found = tokensOn(store.fs, store.library.attach(new Power()));
    expect(among(found)).toEqual([]);
    expect([...kept].filter((token) => found.has(token)).length).toBeGreaterThan(kept.size / 2);
    expect(await store.problems()).toEqual([]);
  }
  await store.run(store.hsm.archive.sync());
  await store.rebuild(store.library.copy(), async ({ fs }) => {
    expect(texts(await life.shown(fs))).toEqual(texts(life.sights));
    expect(await sightsAt(fs, life.instants.at(-1)!)).toEqual(life.present);
  });
  expect(purged.size).toBeGreaterThan(0);
});
