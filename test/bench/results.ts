// Samples, and the ratios between them that the targets are about.

export interface Row {
  name: string;
  /** A rate ends in /s, and more of it is better. Of anything else less is better. */
  unit: string;
  samples: Record<string, number[]>;
}

/** The best of `of` must be at least `least` times as good as the best of `against`. */
export interface Target {
  row: string;
  of: string;
  against: string[];
  least: number;
}

export function median(values: readonly number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Half the range, as a share of the median. */
export const spread = (values: readonly number[]) => (Math.max(...values) - Math.min(...values)) / 2 / median(values);

export class Results {
  readonly rows: Row[] = [];
  readonly targets: Target[] = [];

  add(name: string, unit: string, who: string, value: number) {
    if (!this.rows.some((row) => row.name === name)) this.rows.push({ name, unit, samples: {} });
    (this.rows.find((row) => row.name === name)!.samples[who] ??= []).push(value);
    console.error(`  ${name}, ${who}: ${Number(value.toPrecision(4))} ${unit}`);
  }

  require(row: string, of: string, least: number, ...against: string[]) {
    this.targets.push({ row, of, against, least });
  }

  /** A target whose contenders did not all run is left out. */
  verdicts() {
    return this.targets.flatMap((target) => {
      const row = this.rows.find(({ name }) => name === target.row);
      if (!row || [target.of, ...target.against].some((who) => !row.samples[who])) return [];
      const merit = (who: string) => median(row.samples[who]) ** (row.unit.endsWith('/s') ? 1 : -1);
      const ratio = merit(target.of) / Math.max(...target.against.map(merit));
      return { ...target, ratio, met: ratio >= target.least };
    });
  }
}
