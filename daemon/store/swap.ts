// Puts a new catalog and cache in the place of a store's own, which become a store of their own. A crash may come at any step.
import { existsSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { RealDirectory } from '../../devices/disk/directory.js';
import { FILES } from './layout.js';

const PREPARING = 'catching-up';
const DECIDED = 'caught-up-';
const DONE = 'before-catch-up-';
const INCOMING = 'incoming';

/** `aside` will hold the old catalog and cache, and the new ones are made in `incoming`. */
export function swapPlaces(store: string): { aside: string; incoming: string } {
  return { aside: join(store, PREPARING), incoming: join(store, PREPARING, INCOMING) };
}

function move(name: string, from: string, to: string, newName = name): void {
  renameSync(join(from, name), join(to, newName));
  for (const directory of new Set([to, from])) new RealDirectory(directory).syncNow();
}

/** Returns where the old store is now. The caller holds the store's lock. */
export function swap(store: string, tag: string): string {
  const { aside, incoming } = swapPlaces(store);
  for (const directory of [incoming, aside]) new RealDirectory(directory).syncNow();
  move(PREPARING, store, store, DECIDED + tag);
  finishSwap(store);
  return join(store, DONE + tag);
}

/** Completes a swap that was decided on, if there is one. The caller holds the store's lock. */
export function finishSwap(store: string): void {
  const decided = readdirSync(store).find((name) => name.startsWith(DECIDED));
  if (decided === undefined) return;
  const aside = join(store, decided);
  const incoming = join(aside, INCOMING);
  // The store has no catalog while its cache is exchanged, so no program can take one's catalog for the other's cache.
  if (existsSync(join(incoming, FILES.cache))) {
    const old = readdirSync(store).filter((name) => name === FILES.catalog || name.startsWith(`${FILES.catalog}-`));
    for (const name of old.sort()) move(name, store, aside);
    if (existsSync(join(store, FILES.cache))) move(FILES.cache, store, aside);
    move(FILES.cache, incoming, store);
  }
  const rest = existsSync(incoming) ? readdirSync(incoming).filter((name) => name.startsWith(FILES.catalog)) : [];
  for (const name of rest.sort().reverse()) move(name, incoming, store);
  rmSync(incoming, { recursive: true, force: true });
  move(decided, store, store, DONE + decided.slice(DECIDED.length));
}
