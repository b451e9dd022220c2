import { median, spread, type Results, type Row } from './results.js';

const figure = (value: number) => Number(value.toPrecision(3)).toLocaleString('en-US', { maximumSignificantDigits: 3 });
const table = (head: string[], lines: string[][]) =>
  [head, head.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
const cell = (values?: number[]) =>
  values ? figure(median(values)) + (values.length > 1 ? ` ±${Math.round(100 * spread(values))}%` : '') : '';
const rival = (against: string[]) => (against.length > 1 ? 'the faster peer' : against[0]);

/** The targets, and then one table for each run of rows that have the same contenders. */
export function markdown(results: Results) {
  const verdicts = results.verdicts().map(({ row, of, against, ratio, least, met }) => {
    return [row, `${of} / ${rival(against)}`, figure(ratio), figure(least), met ? 'yes' : '**no**'];
  });
  const groups = new Map<string, Row[]>();
  for (const row of results.rows) {
    const key = Object.keys(row.samples).sort().join();
    groups.set(key, [...(groups.get(key) ?? []), row]);
  }
  const figures = [...groups.values()].map((rows) => {
    const names = Object.keys(rows[0].samples);
    return table(
      ['Work', ...names],
      rows.map(({ name, unit, samples }) => [`${name} (${unit})`, ...names.map((who) => cell(samples[who]))]),
    );
  });
  return [table(['Work', 'Compared', 'Times as good', 'Target', 'Met'], verdicts), ...figures].join('\n\n') + '\n';
}

/** Each target's ratio as a multiple of the target, on a logarithmic axis. */
export function chart(results: Results) {
  const verdicts = results.verdicts();
  const [axis, perDoubling, pitch, top] = [620, 45, 18, 44];
  const height = top + pitch * verdicts.length + 10;
  const bars = verdicts.map(({ row, against, ratio, least, met }, index) => {
    const y = top + pitch * index;
    const length = perDoubling * Math.max(-3, Math.min(4, Math.log2(ratio / least)));
    return (
      `<text x="470" y="${y + 11}" text-anchor="end">${row}, against ${rival(against)}</text>` +
      `<rect x="${(axis + Math.min(0, length)).toFixed()}" y="${y}" width="${Math.max(1, Math.abs(length)).toFixed()}" height="13" fill="${met ? '#2a7fb8' : '#d9622b'}"/>` +
      `<text x="${(axis + Math.max(0, length) + 5).toFixed()}" y="${y + 11}">${figure(ratio)} (target ${figure(least)})</text>`
    );
  });
  const ticks = [-3, -2, -1, 0, 1, 2, 3, 4].map((power) => {
    const x = axis + power * perDoubling;
    const label = power === 0 ? 'target' : power < 0 ? `1/${2 ** -power}` : `${2 ** power}×`;
    return `<path d="M${x} ${top - 8}V${height}" stroke="${power ? '#ddd' : '#333'}"/><text x="${x}" y="${top - 14}" text-anchor="middle">${label}</text>`;
  });
  const frame = `<svg xmlns="http://www.w3.org/2000/svg" width="940" height="${height}" font-family="sans-serif" font-size="12">`;
  return [frame, '<rect width="100%" height="100%" fill="#fff"/>', ...ticks, ...bars, '</svg>\n'].join('\n');
}
