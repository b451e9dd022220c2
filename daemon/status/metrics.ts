// Serves the status as Prometheus metrics.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Counter, Gauge, Registry } from 'prom-client';
import { Failure, messageOf } from '../../base/errors.js';
import type { Service } from '../methods/method.js';
import { statusOf, type Status } from './status.js';

type Metric = readonly [name: string, help: string, read: (status: Status) => number | null];

const secondsOf = (time: string | null): number => (time ? Date.parse(time) / 1000 : 0);

const METRICS: readonly Metric[] = [
  ['attention', 'Things that need attention.', ({ attention }) => attention.length],
  ['read_only', '1 if the store takes no changes.', ({ read_only }) => Number(read_only)],
  ['archived_through_timestamp_seconds', 'The recovery point.', ({ archived_through: at }) => secondsOf(at)],
  [
    'survives_disk_loss',
    "1 if the archive survives the loss of the store's disk.",
    ({ protection }) => Number(protection.survives_disk_loss),
  ],
  [
    'survives_cartridge_loss',
    '1 if it survives the loss of any one cartridge.',
    ({ protection }) => Number(protection.survives_cartridge_loss),
  ],
  [
    'survives_library_loss',
    '1 if it survives the loss of any one library.',
    ({ protection }) => Number(protection.survives_library_loss),
  ],
  ['under_copied_bytes', 'Archived bytes that lack copies.', ({ protection }) => protection.under_copied_bytes],
  ['lost_files', 'Files with data that has no good copy.', ({ protection }) => protection.lost_files],
  ['wanted_cartridges', 'Cartridges that are needed back.', ({ protection }) => protection.wanted_cartridges.length],
  [
    'last_verified_timestamp_seconds',
    'When every copy was last read.',
    ({ protection }) => secondsOf(protection.last_verified),
  ],
  ['last_drill_timestamp_seconds', 'When a drill last passed.', ({ protection }) => secondsOf(protection.last_drill)],
  ['drill_failed', '1 if the latest drill failed.', ({ protection }) => Number(protection.drill_failed)],
  [
    'off_site_age_seconds',
    'The age of the newest set that is off site.',
    ({ off_site: sets }) => sets.flatMap((set) => set.age_seconds ?? []).sort((a, b) => a - b)[0] ?? null,
  ],
  ['migrator_running', '1 if a migrator is connected.', ({ migrator }) => Number(migrator.running)],
  ['follower_lag_seconds', 'Since a follower last read the archive.', ({ lag_seconds }) => lag_seconds],
  ['cache_used_bytes', 'Bytes in the cache.', ({ cache }) => cache.used_bytes],
  ['cache_limit_bytes', 'The size of the cache.', ({ cache }) => cache.limit_bytes],
  ['unarchived_bytes', 'Bytes that only the cache holds.', ({ cache }) => cache.unarchived_bytes],
  ['unarchived_age_seconds', 'The age of the oldest of those.', ({ cache }) => cache.unarchived_seconds],
  ['history_bytes', 'Bytes that only the past refers to.', ({ history }) => history.bytes],
  ['jobs', 'Running jobs.', ({ jobs }) => jobs.length],
  ['library_waiting_requests', 'Requests for a drive.', ({ library }) => library.waiting],
  ['library_blank_cartridges', 'Cartridges with nothing on them.', ({ library }) => library.blank_cartridges],
  ['library_used_bytes', 'Bytes in the archive.', ({ library }) => library.used_bytes],
  ['library_loads_total', 'Cartridges loaded.', ({ library }) => library.loads],
  ['library_read_bytes_total', 'Bytes read from the archive.', ({ library }) => library.bytes_read],
  ['library_written_bytes_total', 'Bytes written to the archive.', ({ library }) => library.bytes_written],
  ['library_busy_seconds_total', 'Working time on the time model.', ({ library }) => library.simulated_seconds],
  ['resident_memory_bytes', 'Memory that the daemon uses.', () => process.memoryUsage.rss()],
];

function registryOf(status: Status): Registry {
  const registry = new Registry();
  for (const [name, help, read] of METRICS) {
    const value = read(status);
    if (value === null) continue;
    const description = { name: `varve_${name}`, help, registers: [registry] };
    (name.endsWith('_total') ? new Counter(description) : new Gauge(description)).inc(value);
  }
  return registry;
}

export async function serveMetrics(service: Service, host: string, port: number): Promise<Server> {
  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] !== '/metrics') return void response.writeHead(404).end('See /metrics\n');
    statusOf(service)
      .then((status) => registryOf(status).metrics())
      .then(
        (text) => response.writeHead(200, { 'content-type': Registry.PROMETHEUS_CONTENT_TYPE }).end(text),
        () => response.writeHead(500).end(),
      );
  });
  server.maxConnections = 16;
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    throw new Failure(`Cannot serve metrics (${messageOf(error)}). Change [metrics] in varve.toml.`);
  });
  return server;
}
