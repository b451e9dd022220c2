// How much metadata a few changes add to the archive.
import { chmodSync, renameSync, utimesSync } from 'node:fs';
import type { Client } from '../../daemon/methods/index.js';
import { pathOf } from './fill.js';
import type { Results } from './results.js';

const CHANGES = 1000;
/** By the row's name, how many changes come before each batch. More than 200 batches make the store join them. */
const ROWS = { 'metadata after 1,000 changes': CHANGES, 'metadata after 1,000 changes in 250 batches': 4 };

/** Every archive job ends by shipping the metadata. Unlike `sync`, this one leaves the data of other files alone. */
export const shipMetadata = (client: Client) => client.call('move', { action: 'archive', paths: [pathOf(0)] });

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
    await shipMetadata(client);
    return (await client.call('libraryStatus', {})).cartridges.reduce((sum, { used_bytes }) => sum + used_bytes, 0);
  };
  for (const [row, perBatch] of Object.entries(ROWS)) {
    const before = await archivedBytes();
    for (let count = 0, path = ''; count < CHANGES; count++) {
      if (count % 4 < 3) path = somePath();
      change(path, count);
      if ((count + 1) % perBatch === 0) await shipMetadata(client);
    }
    results.add(row, 'KiB', who, ((await archivedBytes()) - before) / 1024);
    if (!results.targets.some((target) => target.row === row)) results.require(row, 'large', 1 / 2, 'small');
  }
}
