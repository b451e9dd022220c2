// How much metadata a few changes add to the archive.
import { chmodSync, renameSync, utimesSync } from 'node:fs';
import type { Client } from '../../daemon/methods/index.js';
import type { Results } from './results.js';

const CHANGES = 1000;
/** By the row's name, how many changes come before each sync. More than 200 syncs make the store join its batches. */
const ROWS = { 'metadata after 1,000 changes': CHANGES, 'metadata after 1,000 changes in 250 syncs': 4 };

/** None of them writes data, so all that the archive gains is metadata. The paths stay as they were. */
function change(path: string, count: number) {
  if (count % 4 === 0) chmodSync(path, 0o640);
  else if (count % 4 === 1) utimesSync(path, count, count);
  else if (count % 4 === 2) renameSync(path, `${path}.moved`);
  else renameSync(`${path}.moved`, path);
}

/** Adds samples for the store `who`, whose pool is a robot. `somePath` gives one of its files, at random. */
export async function metadataAfterChanges(results: Results, who: string, client: Client, somePath: () => string) {
  const archivedBytes = async () => {
    await client.call('sync', {});
    return (await client.call('libraryStatus', {})).cartridges.reduce((sum, { used_bytes }) => sum + used_bytes, 0);
  };
  for (const [row, perSync] of Object.entries(ROWS)) {
    const before = await archivedBytes();
    for (let count = 0, path = ''; count < CHANGES; count++) {
      if (count % 4 < 3) path = somePath();
      change(path, count);
      if ((count + 1) % perSync === 0) await client.call('sync', {});
    }
    results.add(row, 'KiB', who, ((await archivedBytes()) - before) / 1024);
    if (!results.targets.some((target) => target.row === row)) results.require(row, 'large', 1 / 2, 'small');
  }
}
