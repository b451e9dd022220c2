// Reads the keys of one rule, and knows where each stands in the file.
import { UsageError } from '../../base/errors.js';
import { Mistake, quoted, suggestion } from '../../fs/query/language/mistakes.js';
import { parseDuration, parseSize } from '../../base/text/units.js';
import { offsetInString, type TablePlace } from './places.js';

/** One `[[rule]]`, read key by key. Every fault is a `Mistake` with its offset in the file. */
export class RuleTable {
  constructor(
    private readonly values: Readonly<Record<string, unknown>>,
    readonly place: TablePlace,
    private readonly source: string,
  ) {}

  keys(): string[] {
    return Object.keys(this.values);
  }

  raw(key: string): unknown {
    return this.values[key];
  }

  atKey(key: string, message: string): Mistake {
    return new Mistake(message, this.place.keys.get(key)?.key ?? this.place.start);
  }

  /** With `index`, at that character of a string. */
  atValue(key: string, message: string, index?: number): Mistake {
    const start = this.place.keys.get(key)?.value ?? this.place.start;
    return new Mistake(message, index === undefined ? start : offsetInString(this.source, start, index));
  }

  text(key: string): string | undefined {
    const value = this.values[key];
    if (value === undefined || typeof value === 'string') return value;
    throw this.atValue(key, `${key} must be text in quotes.`);
  }

  word<Word extends string>(key: string, valid: readonly Word[]): Word | undefined {
    const text = this.text(key);
    const word = valid.find((some) => some === text?.trim().toLowerCase());
    if (text === undefined || word !== undefined) return word;
    throw this.atValue(key, `${key} cannot be ${quoted(text)}. ${suggestion(text, valid)}`);
  }

  whole(key: string, least: number, most = 1e9): number | undefined {
    const value = this.values[key];
    if (value === undefined) return undefined;
    if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
    throw this.atValue(key, `${key} must be a whole number from ${least} to ${most}, without quotes.`);
  }

  /** In milliseconds. */
  duration(key: string): number | undefined {
    return this.#quantity(key, parseDuration);
  }

  size(key: string): number | undefined {
    return this.#quantity(key, parseSize);
  }

  /** In bytes a second. */
  rate(key: string): number | undefined {
    return this.#quantity(key, (text) => parseSize(text.replace(/\s*\/\s*s(ec)?\s*$/i, '')));
  }

  #quantity(key: string, parse: (text: string) => number): number | undefined {
    const value = this.values[key];
    const text = typeof value === 'number' ? String(value) : this.text(key);
    try {
      const quantity = text === undefined ? undefined : parse(text);
      if (quantity === 0) throw new UsageError(`${key} must be more than zero.`);
      return quantity;
    } catch (error) {
      throw error instanceof UsageError ? this.atValue(key, error.message) : error;
    }
  }
}
