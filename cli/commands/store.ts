// The commands that make, check and rebuild a store.
import { Option, type Command } from 'commander';
import type { InitFlags } from '../../daemon/store/init.js';
import type { RebuildFlags } from '../../daemon/store/rebuild.js';
import { DEFAULT_PRESET, PRESET_NAMES } from '../../devices/robot/presets.js';
import { toText } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { DEFAULT_RULES } from '../../migrator/default-rules.js';
import { define, repeated, reporting, scale, size, whole, type Reporting } from '../define.js';
import { addDescentCommands, withMissingOptions } from './descent.js';
import { addRepairCommand } from './repair.js';
import { count, fail, report, say, warn } from '../output.js';

function commaList(text: string): string[] {
  return text.split(',').map((item) => item.trim());
}

function withArchiveOptions(command: Command): Command {
  return command
    .option('--time-scale <x>', "1 waits out the robot's time; 0, the default, only counts it", scale)
    .option('--s3-endpoint <url>', 'the S3 server, if it is not AWS')
    .option('--s3-region <name>', 'the region of the bucket')
    .option('--tape-drives <serials>', "the changer's drives to use, in its order, with commas between", commaList)
    .option('--key-file <file>', 'the key that encrypts the archive: 16 to 4,096 secret bytes');
}

async function init(store: string, flags: InitFlags): Promise<void> {
  const { initStore } = await import('../../daemon/store/init.js');
  const { diskWarnings } = await import('../../daemon/store/disks.js');
  const config = await initStore(store, flags, DEFAULT_RULES);
  const { cache } = config;
  for (const warning of diskWarnings(store, config)) warn(warning);
  say(
    `Made the ${flags.follow ? 'follower' : 'store'} ${store}, with a cache of ${formatSize(cache.size)}. Next: \`varve mount\`.`,
  );
  if (flags.keyFile && !flags.follow)
    say('Keep a copy of the key file elsewhere: without it the archive cannot be read.');
}

async function check(store: string, options: Reporting): Promise<void> {
  const { checkStore } = await import('../../daemon/store/check.js');
  const { problems, bytesChecked, ...counts } = await checkStore(store);
  const verdict = problems.length === 0 ? 'clean' : count(problems.length, 'problem');
  const seen = `${count(counts.files, 'file')}, ${count(counts.directories, 'directory', 'directories')}`;
  const result = { ok: problems.length === 0, ...counts, bytes_checked: bytesChecked, problems };
  report(options, result, `Checked ${seen} and ${formatSize(bytesChecked)} in the cache: ${verdict}.`);
  for (const problem of problems) fail(problem);
}

async function rebuild(store: string, flags: Partial<RebuildFlags> & Reporting): Promise<void> {
  const { rebuildStore } = await import('../../daemon/store/rebuild.js');
  const found = await rebuildStore(store, { library: [], ...flags }, DEFAULT_RULES);
  const { files, problems, advice, bytesRead, lostThrough } = found;
  const [through, lost] = [found.archivedThrough, found.lost.map(toText)];
  report(
    flags,
    {
      files,
      archived_through: through,
      lost_through: lostThrough ?? null,
      bytes_read: bytesRead,
      lost,
      problems,
      advice,
    },
    `Rebuilt ${store} with ${count(files, 'file')}, reading ${formatSize(bytesRead)}. It is whole through ${through}.`,
    ...lost.map((path) => `lost: ${path}`),
    ...advice,
  );
  for (const problem of problems) warn(problem);
  if (lostThrough !== undefined) {
    (flags.allowMissing ? warn : fail)(
      `The store can be mounted, but lacks changes that had been archived, up to ${lostThrough}. ` +
        'If another pool has them, rebuild again with that one too.',
    );
  }
  if (lost.length > 0)
    fail(`The archive lacks data of ${count(lost.length, 'file')}. The store can be mounted, and has all else.`);
}

export function addStoreCommands(program: Command): void {
  withArchiveOptions(
    define(program, 'init <store>', 'make a store', 'varve init /srv/varve --cache-size 200GiB --copies 2')
      .option('--cache-size <size>', 'the most that the disk cache holds (default: 10GiB)', size)
      .option(
        '--segment-size <size>',
        'the unit of writing and recall (default: 16MiB, less for a small cache or tape)',
        size,
      )
      .option(
        '--library <location>',
        "file:///path, s3://bucket/prefix, scsi:SERIAL, or a simulated robot's directory (default: STORE/library)",
      )
      .addOption(new Option('--preset <name>', `the model of robot (default: ${DEFAULT_PRESET})`).choices(PRESET_NAMES))
      .option('--drives <n>', "how many drives (default: the preset's)", whole(1, 64))
      .option('--tapes <n>', "how many cartridges (default: the preset's)", whole(1, 9999))
      .option('--tape-size <size>', "what a cartridge holds (default: the preset's)", size)
      .option('--copies <n>', 'copies of each segment, each on another cartridge (default: 1)', whole(1, 8))
      .option('--retention <duration>', 'how long every instant is kept, or "forever" (default: 30d)')
      .option('--time-zone <zone>', "in which times without a zone are read (default: this machine's)")
      .addOption(
        new Option('--follow <location>', "make a read-only follower of another store's archive").conflicts([
          'library',
          'copies',
        ]),
      ),
  ).action(init);

  reporting(
    define(program, 'check <store>', 'check an unmounted store, changing nothing', 'varve check /srv/varve'),
  ).action(check);

  reporting(
    withArchiveOptions(
      withMissingOptions(
        define(
          program,
          'rebuild <store>',
          'make a store from the archive alone',
          'varve rebuild /srv/new --library /srv/tapes',
        ),
      )
        .option(
          '--library <location>',
          "file:///path, s3://bucket/prefix, scsi:SERIAL or a robot's directory; repeat it for each library",
          repeated,
        )
        .option('--cache-size <size>', "the most that the disk cache holds (default: the old store's)", size)
        .option('--cartridges <labels>', 'for a drive alone: all that you can put in, with commas between', commaList)
        .option('--store-id <id>', 'which store, if the archive holds several'),
    ),
  ).action(rebuild);
  addRepairCommand(program);
  addDescentCommands(program);
}
