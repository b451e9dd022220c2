// The commands that find files, and manage indexes and saved queries.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Option, type Command } from 'commander';
import { must } from '../../base/assert.js';
import { locate } from '../../daemon/control/locate.js';
import type { FoundRow } from '../../daemon/methods/query.js';
import { UsageError } from '../../base/errors.js';
import type { IndexReport } from '../../fs/query/indexing.js';
import { parseNumber } from '../../fs/query/keys/number.js';
import { GROUPINGS, KEY_TYPES, ORDERS, type Grouping, type Order } from '../../fs/query/conditions/vocabulary.js';
import { escapeText, fromText, toBuffer, toText, type Bytes } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { define, reporting, value, whole, type Reporting } from '../define.js';
import { count, Listing, printJson, printRows, report, say, warn } from '../output.js';
import { asTyped } from '../path-list.js';
import { userName } from '../users.js';

interface FindFlags extends Reporting {
  readonly where: string;
  readonly at?: string;
  readonly order?: Order;
  readonly reverse?: boolean;
  readonly limit?: number;
  readonly nearest?: [number, number];
  readonly similarTo?: string;
  readonly by?: string;
  readonly totals?: Grouping;
  readonly long?: boolean;
  readonly print0?: boolean;
  readonly scan?: boolean;
}

const SHOWN_AT_CREATION = 10;

const point = value((text): [number, number] => {
  const [x, y, ...more] = text.split(',');
  if (x === undefined || y === undefined || more.length > 0) throw new Error('Write it like 10.75,59.91.');
  return [parseNumber(x), parseNumber(y)];
});

/** A file whose name looks like numbers is written ./12. */
function exampleOf(text: string, searched: string): { numbers: string } | { path: Bytes } {
  if (/^[[(\s]*[+-]?\.?\d[\d\s.,e+\-\])]*$/i.test(text) || (/^[^/]*,/.test(text) && !existsSync(text)))
    return { numbers: text };
  const { store, path } = locate(text);
  if (store !== searched) throw new UsageError(`${escapeText(text)} is in another store. Give its numbers instead.`);
  return { path };
}

async function writePaths(paths: readonly string[], nul: boolean): Promise<void> {
  const bytes = nul ? toBuffer(fromText(`${paths.join('\0')}\0`)) : `${paths.map(escapeText).join('\n')}\n`;
  if (!process.stdout.write(bytes)) await once(process.stdout, 'drain');
}

async function find(named: string, flags: FindFlags): Promise<void> {
  const { where, at, order, reverse, limit, scan, totals: by } = flags;
  if (reverse && !order) throw new UsageError('--reverse goes with --order.');
  const byDistance = flags.nearest !== undefined || flags.similarTo !== undefined;
  if (flags.by !== undefined && !byDistance) throw new UsageError('--by goes with --nearest or --similar-to.');
  const { client, path, store } = locate(named);
  const attribute = flags.by && fromText(flags.by);
  const nearest = flags.nearest && { point: flags.nearest, attribute };
  const similar = flags.similarTo === undefined ? undefined : { to: exampleOf(flags.similarTo, store), attribute };
  const params = { path, where, at, order, reverse, limit, scan, nearest, similar };

  if (by) {
    const label = (key: string): string =>
      by === 'owner' ? userName(Number(key)) : by === 'directory' ? asTyped(named, path, key) : key;
    const rows = (await client.call('findTotals', { ...params, by })).map(({ key, files, sizeBytes, onlineBytes }) => {
      return { key: label(key), files, size_bytes: sizeBytes, online_bytes: onlineBytes };
    });
    if (flags.json) return printJson(rows.map(({ key, ...sums }) => ({ [by]: key, ...sums })));
    return printRows(flags, rows, {
      FILES: (row) => row.files,
      SIZE: (row) => formatSize(row.size_bytes),
      ONLINE: (row) => formatSize(row.online_bytes),
      [by.toUpperCase()]: (row) => row.key,
    });
  }

  const detail = <T>(field: T | undefined): T => must(field, 'rows that are listed come with their details');
  const listing = new Listing<FoundRow>(flags, {
    ...(byDistance && { DISTANCE: (row) => Number(detail(row.distance).toPrecision(6)) }),
    STATE: (row) => row.state ?? detail(row.type),
    SIZE: (row) => formatSize(detail(row.size_bytes)),
    OWNER: (row) => userName(detail(row.uid)),
    MODIFIED: (row) => row.mtime?.replace(/\.\d+/, '') ?? '-',
    PATH: (row) => row.path,
  });
  const details = flags.json === true || flags.long === true;
  const onEvent = (found: FoundRow[]): Promise<void> => {
    const rows = found.map((row) => ({ ...row, path: asTyped(named, path, row.path) }));
    const paths = rows.map((row) => row.path);
    return details ? listing.add(rows) : writePaths(paths, flags.print0 === true);
  };
  await client.call('find', { ...params, details }, { onEvent });
  listing.end();
}

function indexRow({ attribute, type, complete, unparsedFiles, unparsed }: IndexReport) {
  const files = unparsed.map(({ path, value, cause }) => ({ path: toText(path), value, error: cause }));
  return { attribute: toText(attribute), type, complete, unparsed_files: unparsedFiles, unparsed: files };
}

function unparsedLines(
  { attribute, unparsed, unparsed_files: all }: ReturnType<typeof indexRow>,
  most: number,
): string[] {
  const lines = unparsed.slice(0, most).map(({ path, error }) => `${path}: ${attribute} is not indexed: ${error}`);
  return all > lines.length ? [...lines, `The same holds for ${count(all - lines.length, 'more file')}.`] : lines;
}

async function createIndex(mnt: string, attribute: string, type: string, flags: Reporting): Promise<void> {
  const params = { attribute: fromText(attribute), type: type.toLowerCase() };
  const row = indexRow(await locate(mnt).client.call('indexCreate', params));
  report(flags, row, `Indexed ${attribute} as a ${row.type}.`);
  for (const line of unparsedLines(row, SHOWN_AT_CREATION)) warn(escapeText(line));
}

async function listIndexes(mnt: string, only: string | undefined, flags: Reporting): Promise<void> {
  const rows = (await locate(mnt).client.call('indexList', { attribute: only && fromText(only) })).map(indexRow);
  await printRows(flags, rows, {
    ATTRIBUTE: (row) => row.attribute,
    TYPE: (row) => row.type + (row.complete ? '' : ' (unfinished: create or drop it again)'),
    UNPARSED: (row) => row.unparsed_files,
  });
  if (!flags.json) say(...rows.flatMap((row) => unparsedLines(row, Infinity)));
}

async function saveQuery(named: string, name: string, { where }: { where: string }): Promise<void> {
  const { client, path, mountpoint } = locate(named);
  await client.call('querySave', { name: fromText(name), path, where });
  say(`Saved as ${join(mountpoint, '.queries', name)}/`);
}

async function listQueries(mnt: string, flags: Reporting): Promise<void> {
  const saved = await locate(mnt).client.call('queryList', {});
  const rows = saved.map(({ name, path, where }) => ({ name: toText(name), path: toText(path) || '.', where }));
  await printRows(flags, rows, { NAME: (row) => row.name, PATH: (row) => row.path, WHERE: (row) => row.where });
}

function addFind(program: Command): void {
  const option = (flags: string, description: string, ...conflicts: string[]): Option =>
    new Option(flags, description).conflicts(conflicts);
  reporting(
    define(
      program,
      'find <path>',
      'search the catalog, loading no cartridge',
      `varve find /mnt/data --where "name ~ '*.mov' and size > 1GB and last_access > 30d"`,
      'varve find /mnt/data --totals state',
      'varve find /mnt/data --where "user.cloud_cover < 10" --nearest 10.75,59.91 --limit 5',
      'varve find /mnt/data --similar-to /mnt/data/sunset.jpg --by user.colours --limit 20',
    )
      .option('--where <expression>', 'which files; see docs/reference/queries.md', 'true')
      .option('--at <time>', 'search a past instant or a snapshot')
      .addOption(option('--order <key>', 'largest or oldest first', 'nearest', 'similarTo').choices(ORDERS))
      .option('--reverse', 'the other way round')
      .option('--limit <n>', 'at most this many', whole(1, Number.MAX_SAFE_INTEGER))
      .option('--nearest <x,y>', 'nearest to this point first', point)
      .addOption(
        option('--similar-to <path|numbers>', "nearest to this file's vector, or to these numbers, first", 'nearest'),
      )
      .option('--by <attribute>', 'the box for --nearest or the vector for --similar-to, if several are indexed')
      .addOption(option('--totals <key>', 'add up the regular files', 'print0', 'long').choices(GROUPINGS))
      .option('-l, --long', 'show state, size, owner and time')
      .addOption(option('--print0', 'end each path with NUL, and escape nothing', 'json', 'long'))
      .option('--scan', 'test every file, using no index'),
  ).action(find);
}

export function addQueryCommands(program: Command): void {
  addFind(program);

  const create = 'varve index create /mnt/data user.bbox box';
  const index = define(program, 'index', 'give extended attributes a type and an index', create);
  reporting(
    define(index, 'create <mnt> <attribute> <type>', `index an attribute as: ${KEY_TYPES.join(', ')}`, create),
  ).action(createIndex);
  reporting(
    define(index, 'list <mnt> [attribute]', 'list indexes, and values that do not parse', 'varve index list /mnt/data'),
  ).action(listIndexes);
  define(
    index,
    'drop <mnt> <attribute>',
    'drop an index; the values stay',
    'varve index drop /mnt/data user.bbox',
  ).action((mnt: string, attribute: string) =>
    locate(mnt).client.call('indexDrop', { attribute: fromText(attribute) }),
  );

  const save = 'varve query save /mnt/data/scenes clear --where "user.cloud_cover < 10"';
  const query = define(program, 'query', 'saved queries, shown as .queries/NAME/', save);
  define(query, 'save <path> <name>', 'save a search of what lies below a path', save)
    .requiredOption('--where <expression>', 'as for find')
    .action(saveQuery);
  reporting(define(query, 'list <mnt>', 'list saved queries', 'varve query list /mnt/data')).action(listQueries);
  define(query, 'delete <mnt> <name>', 'delete a saved query', 'varve query delete /mnt/data clear').action(
    (mnt: string, name: string) => locate(mnt).client.call('queryDelete', { name: fromText(name) }),
  );
}
