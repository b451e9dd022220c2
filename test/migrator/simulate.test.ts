import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseRules } from '../../migrator/rules/parse.js';
import { MODEL_STORE, simulate } from '../../simulator/simulate.js';
import { formatTrace, parseTrace, type Trace } from '../../simulator/trace.js';
import { generate } from '../../simulator/workloads.js';
import { scratch, succeed, varve } from '../support/mount.js';
import { HOUR, MIB, toml } from '../support/policy.js';

async function run(trace: Trace, rules: string, cacheBytes = 8192 * MIB) {
  const defaults = { drives: undefined, tapes: undefined, tapeBytes: undefined, longestWaitSeconds: 3600 };
  return simulate({
    trace,
    rules: await parseRules(rules, 'rules.toml', MODEL_STORE),
    marks: { highMark: 0.85, lowMark: 0.7, maxUnarchivedMs: 24 * HOUR },
    hardware: { preset: 'dms', cacheBytes, segmentBytes: 16 * MIB, ...defaults },
  });
}

const accessesOf = (text: string) =>
  parseTrace(text, 't.csv').accesses.map(({ timeMs, op, path, size }) => [timeMs, op, path, size]);

test('the scale of the model leaves sizes as rules see them and times as the preset gives them', async () => {
  const trace = parseTrace('time,op,path,size\n0,write,big,4GB\n0,write,small,1GB\n5h,read,small\n6h,recall,big', 't');
  const result = await run(trace, toml({ action: 'migrate', where: 'size > 2GB', every: '1h' }));
  expect(result).toMatchObject({ filesRead: 1, hits: 1, scale: 128, problems: [] });
  // The drive streams 32 MB/s, after a seek of 5 s and 4 GB at 530 MB/s.
  expect(result.waitsSeconds[1]! / (4e9 / 32e6 + 5 + 4e9 / 530e6)).toBeCloseTo(1, 1);
});

test('files that a trace only reads start on tape, and a second read is a hit', async () => {
  const result = await run(parseTrace('time,op,path,size\n0,read,a,10MB\n1h,read,a,10MB', 't'), '');
  expect(result).toMatchObject({ filesRead: 2, hits: 1, bytesWritten: 0 });
  await expect(run(parseTrace('time,op,path\n0,read,a', 't.csv'), '')).rejects.toThrow('t.csv:2: a does not exist');
});

test('a schedule too busy for the length of the trace is slowed, and that is reported', async () => {
  const trace = parseTrace('time,op,path,size\n0,write,a,1MB\n100000m,read,a', 't');
  const result = await run(trace, toml({ action: 'migrate', every: '1s' }));
  expect(result).toMatchObject({ hits: 0, problems: ['r0: ran only every 10m, for speed.'] });
});

test('a seed gives one trace, which survives being saved, and one result', async () => {
  const trace = generate('skewed', 120, 3);
  const saved = parseTrace(formatTrace(trace), 'saved');
  const rules = toml({ action: 'migrate', on: 'cache_high' });
  const result = await run(trace, rules, 128 * MIB);
  expect(result.hits).toBeLessThan(result.filesRead);
  expect(await run(saved, rules, 128 * MIB)).toEqual(result);
});

test('traces as spreadsheets and people write them', () => {
  const expected = [
    [0, 'write', 'a, "b"', 1500],
    [90_000, 'read', 'a, "b"', undefined],
  ];
  for (const text of [
    'time,op,path,size\n0,write,"a, ""b""",1500\n90,read,"a, ""b""",\n',
    'sep=;\nTitle\nPath;User;OP;Time;Size\n\n/a, "b";x;READ;1.5M\n;;;;\n ./a, "b" ;y; Write ;0;1.5 KB;',
    '"time"\t"op"\t"path"\t"size"\n# note\n0\twrite\ta, "b"\t1500.0\n90s\tread\ta, "b"',
    'time|op|path|size\n0|write|a, "b"|1.5E+03\n90|read|a, "b"',
  ]) {
    expect(accessesOf(text), text).toEqual(expected);
  }
  expect(accessesOf('path,op,time\n#1,read,0')).toEqual([[0, 'read', '#1', undefined]]);
  expect(() => accessesOf('time,op,path,ofset\n0,read,a,5')).toThrow('Did you mean "offset"?');
});

test.each([
  ['0,wirte,a,1', 't.csv:2: "wirte" is not an op. Did you mean "write"?'],
  ['0,write,a', 't.csv:2: A write needs a size'],
  ['0,write,a,1,500', 't.csv:2: This row has more cells than the header'],
  ['0,write,a,1.234', 't.csv:2: "1.234" is not a whole number of bytes'],
  ['01/02/2024,read,a', 't.csv:2: "01/02/2024" is not a time'],
  ['0,read,a\n2024-01-01,read,a', 't.csv:3: Times must be all dates or all offsets'],
  ['0,read,../a', 'cannot be a path in a mount'],
  ['\n0,read,"a', 't.csv:3: This quote is not closed'],
  ['', 'no rows below the header'],
])('bad trace %#', (rows, message) => {
  expect(() => accessesOf(`time,op,path,size\n${rows}`)).toThrow(message);
});

test('grouping by directory cuts the time to recall one project at least fivefold', async () => {
  const home = scratch();
  const byAccess = { action: 'migrate', every: '1h', where: 'last_access > 30m', order: 'last_access' };
  const rules = [byAccess, { ...byAccess, group: 'directory' }].flatMap((rule, index) => {
    writeFileSync(join(home, `${index}.toml`), toml(rule));
    return ['--rules', join(home, `${index}.toml`)];
  });
  const flags = ['--workload', 'projects', '--files', '2000', '--max-unarchived', '1d', '--json'];
  const [scattered, grouped] = JSON.parse(await succeed(varve('simulate', ...flags, ...rules)));
  expect(grouped).toMatchObject({ requests: 10, files_read: 400, problems: [] });
  expect(grouped.mean_wait_seconds).toBeGreaterThan(0);
  expect(scattered.mean_wait_seconds / grouped.mean_wait_seconds).toBeGreaterThan(5);
});
