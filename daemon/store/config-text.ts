// Writes the configuration file of a new store.
import { stringify } from 'smol-toml';
import type { Settings } from '../config.js';
import { RECALL_NOTES } from './recall-settings.js';

type Notes = Readonly<Record<string, readonly [example: unknown, meaning: string]>>;

const NOTES = {
  cache: {
    size: ['10GiB', 'The most that cache/ holds.'],
    segment_size: ['16MiB', 'The unit in which data is written and recalled.'],
    high_mark: [0.8, 'Above this share of the cache the migrator releases data...'],
    low_mark: [0.6, '...until it is below this one.'],
    keep_head: ['0', 'Of each released file this much stays on disk, such as "64KiB".'],
  },
  recalls: RECALL_NOTES,
  archive: {
    copies: [1, 'Of each segment, each on a cartridge of its own.'],
    pools: [['main'], 'A copy goes to the first of these that can take it.'],
    mirrors: [[], 'Each of these pools gets one more copy.'],
    compression: [true, 'With zstd, where it helps.'],
    key_file: ['/etc/varve/key', 'Encrypts the archive. Set it before anything is archived.'],
    max_unarchived: ['1h', 'How long new data may wait for the archive.'],
    longest_wait: ['10m', 'How long a request waits while others keep the drives busy.'],
    follower_grace: ['1h', 'How long repacked objects stay in S3 for followers.'],
  },
  history: { retention: ['30d', 'How long every instant is kept, or "forever".'] },
  follow: {
    poll: ['5s', 'How often to look. Unless set, an idle follower of S3 slows to 1m.'],
    max_lag: ['3m', '`varve status` asks for attention beyond this. Unless set, three polls or 1m.'],
  },
  log: { level: ['info', 'debug, info, warn or error.'] },
  metrics: {
    port: [9464, 'Serves /metrics for Prometheus. Off unless set.'],
    host: ['127.0.0.1', 'The address to listen on.'],
  },
} satisfies Record<string, Notes>;

function line(key: string, value: unknown): string {
  return stringify({ [key]: value }).trim();
}

function section(name: keyof typeof NOTES, settings: Settings): string {
  const values: Readonly<Record<string, unknown>> = settings[name] ?? {};
  const lines = Object.entries<Notes[string]>(NOTES[name]).map(([key, [example, meaning]]) => {
    const setting = values[key] === undefined ? `# ${line(key, example)}` : line(key, values[key]);
    return `${setting.padEnd(30)} # ${meaning}`;
  });
  return [`[${name}]`, ...lines].join('\n');
}

function pathRules({ history }: Settings): string {
  const tables = (history?.paths ?? []).map((rule) => `[[history.paths]]\n${stringify(rule).trim()}`);
  return (
    tables.join('\n\n') ||
    '# To keep some paths longer or shorter, add [[history.paths]] tables with a path and a retention.'
  );
}

/** A varve.toml in which what is not set appears as a comment. */
export function configText(settings: Settings): string {
  const head = `# Read when the store is mounted, and by \`varve reload\`.\n${line('format', settings.format)}`;
  const parts = [
    `${head}\n${line('time_zone', settings.time_zone ?? 'UTC')}`,
    ...(['cache', 'recalls', 'archive', 'history'] as const).map((name) => section(name, settings)),
    pathRules(settings),
    stringify({ pools: settings.pools }).trim(),
    ...(settings.follow ? [section('follow', settings)] : []),
    ...(['log', 'metrics'] as const).map((name) => section(name, settings)),
  ];
  return `${parts.join('\n\n')}\n`;
}
