// The command that takes in another store's tree from its archive.
import { realpathSync } from 'node:fs';
import { isAbsolute, join, resolve } from 'node:path';
import type { Command } from 'commander';
import { Failure, messageOf, UsageError } from '../../../base/errors.js';
import { fromText, isWithin, joinPath, splitPath, type Bytes } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import type { Adopted } from '../../../daemon/adopt/adopt.js';
import { locate, type Located } from '../../../daemon/control/locate.js';
import type { Omission } from '../../../fs/adopt/items.js';
import { define, reporting, type Waiting } from '../../define.js';
import { followJob, reportRunning } from '../../follow-job.js';
import { count, fail, report } from '../../output.js';

interface AdoptFlags extends Waiting {
  readonly library: string;
  readonly to: string;
  readonly at?: string;
  readonly keyFile?: string;
  readonly storeId?: string;
  readonly s3Endpoint?: string;
  readonly s3Region?: string;
  readonly pool?: string;
  readonly allowMissing?: boolean;
  readonly copy?: boolean;
}

const NAMED_PATHS = 3;

const LEFT_OUT: Readonly<Record<Omission, string>> = {
  'set-id': 'the setuid and setgid bits of files',
  device: 'device nodes',
  attribute: 'attributes other than user.* and sound ACLs',
  name: 'names that no file may have',
  link: 'further names of a directory, or of a file with too many',
  depth: 'names that lie too deep',
  malformed: 'files and directories whose metadata is malformed',
  data: 'files whose data is not in that archive',
  index: 'indexes that are not of user.* attributes, or are too many',
};

/** By its names alone, so that the daemon sees any symbolic link on the way, and refuses it. */
function destinationOf(mnt: string, located: Located, to: string): { path: Bytes; shown: string } {
  const tops = [resolve(mnt), located.mountpoint];
  const topOf = (path: string): string | undefined => tops.find((top) => isWithin(path, top));
  if (to === '' || splitPath(to).includes('..')) throw new UsageError('--to cannot be empty, or have ".." in it.');
  // From outside the mount, `--to mnt/old` means what it does to the shell.
  const leadsIn = isAbsolute(to) || (topOf(resolve()) === undefined && topOf(resolve(to)) !== undefined);
  const shown = leadsIn ? resolve(to) : join(resolve(mnt), to);
  const top = topOf(shown);
  if (top === undefined) throw new UsageError(`--to ${to} is not inside the mount ${located.mountpoint}.`);
  return { path: joinPath(locate(`${top}/`).path, fromText(shown.slice(top.length + 1))), shown };
}

/** The daemon reads it at every mount, so it must be able to tell that the file is not in its own. */
function keyFileOf(path: string): string {
  try {
    return realpathSync(path);
  } catch (error) {
    throw new Failure(`Cannot read the key file ${path}: ${messageOf(error)}`);
  }
}

function linesOf(result: Adopted, { dryRun, copy }: AdoptFlags, library: string, to: string, mnt: string): string[] {
  const { files, directories, bytes, at, pool, indexes, wanted_cartridges: wanted } = result;
  const tree = `${count(files, 'file')} in ${count(directories, 'directory', 'directories')}, ${formatSize(bytes)}`;
  const omissions = result.left_out.map(({ reason, count: all, paths }) => {
    const named = paths.slice(0, NAMED_PATHS).join(', ');
    return `Left out: ${LEFT_OUT[reason]} (${all}): ${named}${all > NAMED_PATHS ? ' and others' : ''}.`;
  });
  const is = dryRun ? 'would be' : 'is';
  const need =
    pool === null
      ? [
          `${copy && bytes > 0 ? `The data ${is} copied in, so ` : 'With no data to read, '}${library} ${is} no longer needed.`,
        ]
      : [
          `The data stays in ${library}, which ${is} still needed, as pool ${pool}. Do not delete or repack it.`,
          `\`varve pool remove ${mnt} ${pool}\` copies the data in, and ends that.`,
        ];
  return [
    `${dryRun ? 'Would adopt' : 'Adopted'} ${tree}, as of ${at}, into ${to}.`,
    ...(indexes.length > 0 ? [`Indexed: ${indexes.join(', ')}.`] : []),
    ...result.index_clashes.map((clash) => `Left out: an index, as ${clash}`),
    ...omissions,
    ...result.warnings,
    ...(wanted.length > 0 ? [`Some files cannot be read until these cartridges are back: ${wanted.join(', ')}.`] : []),
    ...need,
  ];
}

async function adopt(mnt: string, flags: AdoptFlags): Promise<void> {
  const { assertKnownScheme, directoryOf, resolveLocation } = await import('../../../devices/back-ends.js');
  const { requireMounted } = await import('../../../daemon/store/places.js');
  const located = locate(`${mnt}/`);
  const { path: to, shown } = destinationOf(mnt, located, flags.to);
  assertKnownScheme(flags.library);
  const [library, directory] = [resolveLocation('.', flags.library), directoryOf('.', flags.library)];
  if (directory !== undefined) requireMounted(directory);
  const { at, storeId, s3Endpoint: endpoint, s3Region: region, pool, allowMissing, copy, dryRun, wait } = flags;
  const keyFile = flags.keyFile === undefined ? undefined : keyFileOf(flags.keyFile);
  const wanted = { library, to, at, keyFile, storeId, endpoint, region, pool, allowMissing, copy, dryRun, wait };
  const { job, result } = await followJob((options) => located.client.call('adopt', wanted, options));
  if (!result) return reportRunning(flags, job);
  const plan = dryRun ? { action: 'adopt', dry_run: true } : {};
  report(flags, { ...plan, library, to: shown, ...result }, ...linesOf(result, flags, library, shown, mnt));
  for (const problem of result.problems) fail(problem);
}

function once(text: string, earlier: string | undefined): string {
  if (earlier !== undefined)
    throw new UsageError('Name one --library. Any pool that rebuilds the store alone will do.');
  return text;
}

export function addAdoptCommand(program: Command): void {
  reporting(
    define(
      program,
      'adopt <mnt>',
      "take in another store's tree from its archive, which is only read",
      'varve adopt /mnt/data --library file:///mnt/nas/old-lab --to old-lab',
      'varve adopt /mnt/data --library s3://lab/varve --to /mnt/data/2025 --at 2025-12-31 --copy',
    )
      .requiredOption('--library <location>', "file:///path, s3://bucket/prefix or a robot's directory", once)
      .requiredOption('--to <path>', 'a new or empty directory in the mount; a relative path starts at <mnt>')
      .option('--at <time>', 'a time or a snapshot of that store (default: the latest that is archived)')
      .option('--key-file <file>', 'the key of that archive, if it is encrypted')
      .option('--store-id <id>', 'which store, if the archive holds several')
      .option('--s3-endpoint <url>', 'the S3 server, if it is not AWS')
      .option('--s3-region <name>', 'the region of the bucket')
      .option('--pool <name>', 'what that archive is called here while it is needed (default: adopted)')
      .option('--copy', 'copy the data in at once, so that the archive is not needed afterwards')
      .option('--allow-missing', 'go on although some of that archive cannot be read')
      .option('--no-wait', 'start the job and return')
      .option('--dry-run', 'read the metadata and show what would be adopted, and change nothing'),
  ).action(adopt);
}
