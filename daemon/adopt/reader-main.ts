// The process that reads an untrusted archive. Its argument is an order, and it answers on descriptor 3.
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { pino } from 'pino';
import { systemClock as clock } from '../../base/clock.js';
import { asError, messageOf, UsageError } from '../../base/errors.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import type { Item } from '../../fs/adopt/items.js';
import { readTree } from '../../fs/adopt/read.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { checkSettings, STORE_FORMAT } from '../config.js';
import { FILES } from '../store/layout.js';
import { poolOpener, readKeyFile } from '../store/libraries.js';
import { encodeMessage, scratchOf, type Message, type Order } from './wire.js';

const PROGRESS_MS = 1000;
/** In rows. With the largest item on top, a message stays within its limits. */
const WEIGHT_PER_MESSAGE = 256;
const BYTES_PER_ROW = 1024;

const output = new Socket({ fd: 3, readable: false });

async function send(message: Message): Promise<void> {
  if (!output.write(encodeMessage(message))) await once(output, 'drain');
}

function weightOf(item: Item): number {
  if (item.is !== 'node' && item.is !== 'more') return item.is === 'link' ? 1 : WEIGHT_PER_MESSAGE;
  const attributeBytes = item.attributes.reduce((sum, [, value]) => sum + BYTES_PER_ROW + value.length, 0);
  return 1 + item.extents.length + attributeBytes / BYTES_PER_ROW + ('node' in item && item.node.target ? 4 : 0);
}

async function read(order: Order): Promise<void> {
  const { store, pool, table, timeZone } = order;
  // Settings need a pool of their own, which is never opened.
  const own = pool === 'main' ? 'own' : 'main';
  const pools = { [own]: { library: FILES.library }, [pool]: table };
  const config = checkSettings({ format: STORE_FORMAT, archive: { pools: [own] }, pools }, 'Cannot adopt');
  const key = readKeyFile(store, table.key_file);
  const device = await poolOpener(store, clock, {})(pool, config, () => []);
  const { library } = device;
  await library.refresh().catch((error: unknown) => (library.absence?.() ? undefined : Promise.reject(asError(error))));
  if (library.absence?.()) {
    throw new UsageError(`There is no archive in ${library.location}, or it cannot be reached. Check --library.`);
  }

  const directory = new RealDirectory(join(scratchOf(store), FILES.cache));
  mkdirSync(directory.path, { mode: 0o700 });
  const catalog = Catalog.create(join(scratchOf(store), FILES.catalog), SCHEMA, { durable: false });
  // Being alive is no progress. Only bytes that were read and rows that were changed are.
  let reached = 0;
  setInterval(() => {
    const now = library.counters.bytesRead + catalog.number('SELECT total_changes()');
    if (now > reached) output.write(encodeMessage({ items: [{ is: 'progress' }] }));
    reached = now;
  }, PROGRESS_MS);

  let [items, weight]: [Item[], number] = [[], 0];
  const options = { catalog, directory, clock, key, timeZone, log: pino({ level: 'silent' }) };
  for await (const item of readTree(options, device, order)) {
    items.push(item);
    if ((weight += weightOf(item)) < WEIGHT_PER_MESSAGE) continue;
    await send({ items });
    [items, weight] = [[], 0];
  }
}

// Either end closes when the daemon has gone, or wants no more.
output.on('error', () => process.exit(1));
process.stdin.on('end', () => process.exit(1));
process.stdin.resume();
void read(JSON.parse(process.argv[2] ?? '') as Order)
  .catch((error: unknown) => send({ error: messageOf(error).slice(0, 8192), usage: error instanceof UsageError }))
  .then(() => output.end(() => process.exit(0)));
