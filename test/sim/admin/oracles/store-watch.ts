// A mounted store: it shows the model's tree and history, has every byte of them, and says so when it has not.
import assert from 'node:assert/strict';
import type { Status } from '../../../../daemon/status/status.js';
import type { FileSystem } from '../../../support/inside.js';
import { stateOf } from '../../../../fs/tiering/state.js';
import { resolvePath } from '../../../../fs/view.js';
import { chunksOf, describe, holdersIn, isHeld, remember, retained, type Holder } from './holders.js';
import { dataOf, descends, nameOf, shownBy, textOf, type Chunk, type Instant } from './lineage.js';
import { checkPast, snapshotsIn } from './rehearsal.js';
import type { Mount, Store } from '../site/store.js';
import type { World } from '../world.js';

const DURABLE_WITHIN_US = 5e6;

export const wordsOf = ({ protection, attention }: Status) => [protection.summary, ...attention].join(' ');

/** A change that was under way when the store stopped may have been made. */
export function landPending({ lineage, site }: World, store: Store, fs: FileSystem): void {
  if (!store.pending) return;
  const shown = shownBy(fs);
  if (lineage.find(shown) || textOf(store.pending) !== textOf(shown.files)) return;
  store.head = lineage.add(shown, store.head, store.snapshots, site.clock.elapsedUs);
}

/** Finds out how far a store that has just recovered goes. */
export function recognise(world: World, { store, fs }: Mount): void {
  landPending(world, store, fs);
  const head = world.lineage.identify(shownBy(fs), 'The recovered store');
  assert(descends(store.head, head), `The store was at ${nameOf(store.head)}, and has come up at ${nameOf(head)}.`);
  assert(descends(head, store.promised), `The store promised ${nameOf(store.promised)}, and has ${nameOf(head)}.`);
  Object.assign(store, { head, promised: head, pending: undefined, tampered: false });
  store.snapshots = snapshotsIn(world, fs, head, 'The recovered store');
}

/** Lets time count: for what must be durable by now, and for what may be pruned by now. */
export function age(world: World, mount: Mount): void {
  const { store, fs, config, readOnly } = mount;
  const nowUs = world.site.clock.elapsedUs;
  const durable = !fs.hsm.journal.failed && !world.diskWasFull(mount);
  for (let at: Instant | undefined = store.head; at; at = at.parent) {
    const settled = at.elapsedUs + DURABLE_WITHIN_US < nowUs && durable;
    if (settled && at.depth > (store.promised?.depth ?? 0)) store.promised = at;
    if (at.parent && !readOnly && at.elapsedUs + config.history.retention * 1000 <= nowUs) at.parent.expired = true;
  }
}

export function checkHoldings(world: World, mount: Mount): void {
  const { lineage, harm, archive } = world;
  const { store, fs } = mount;
  const present = lineage.identify(shownBy(fs), 'The store');
  assert(present === store.head, `The store shows ${nameOf(present)} in place of ${nameOf(store.head)}.`);
  const instants = retained(present, fs.timeline.horizonUs, 'The store');
  instants.at(-1)!.wasHorizon = true;
  const snapshots = snapshotsIn(world, fs, present, 'The store');
  for (const name of store.snapshots.keys()) assert(snapshots.has(name), `The store lacks the snapshot ${name}.`);
  checkPast(world, fs, instants, 'the store');

  const chunks = chunksOf([...instants, ...snapshots.values()]);
  const holders = holdersIn(fs, chunks, world.blocks, world);
  const overtaken = world.isOvertaken(store);
  // The archive's writer may move what both know of, and catching up brings the new places.
  const wasMoved = (chunk: Chunk) =>
    (overtaken || world.writes.wasErasedByLater(store, chunk)) &&
    world.archived.has(chunk) &&
    lineage.birthsOf(chunk).some((birth) => archive.hasHeld(birth));
  for (const chunk of chunks) {
    const explained = () =>
      store.forfeited.has(chunk) || wasMoved(chunk) || harm.explains(chunk, store.holders.get(chunk));
    assert(
      isHeld(holders.get(chunk)) || explained(),
      `The store has lost chunk ${chunk} of ${nameOf(lineage.birthsOf(chunk)[0])}, which was in ${describe(store.holders.get(chunk))}.`,
    );
  }
  store.holders = remember(holders, store.holders);
  mount.holders = holders;
}

const copiesOf = (holder: Holder | undefined) => (holder ? holder.blocks.length + Number(holder.adopted) : 0);

/** Call it right after `checkHoldings`. */
export function checkReports(world: World, mount: Mount, status: Status): void {
  const { fs, holders, store } = mount;
  const present = store.head;
  const { readOnly } = fs.hsm.journal;
  // Cartridges that the admin did without can come back, and show what the store lacks.
  if (store.mayDrop && /^Cartridge \S+ holds changes/.test(readOnly ?? '')) mount.mayBeBehind = true;
  const mayRefuse = mount.readOnly || mount.mayBeBehind || world.diskWasFull(mount);
  assert(!readOnly || mayRefuse, `The store is read-only for no cause: ${readOnly}`);
  if (world.isOvertaken(store) || !descends(present, world.archive.rebuilt.latest)) return;
  for (const [path, parts] of present.files) {
    const file = dataOf(parts);
    const copies = Math.min(...file.map((chunk) => copiesOf(holders.get(chunk))));
    if (file.length === 0 || file.some((chunk) => holders.get(chunk)?.misreported)) continue;
    const said = stateOf(fs.locations, fs.present.view, resolvePath(fs.present.view, path)!);
    assert(said.copies <= copies, `${path} is said to have ${said.copies} copies, and has ${copies}.`);
    if (file.every((chunk) => isHeld(holders.get(chunk)))) continue;
    assert(
      said.state === 'lost' && status.attention.length > 0,
      `${path} is lost, and that is not reported: it is ${said.state}. ${wordsOf(status)}`,
    );
    world.count('loss reported');
  }
}
