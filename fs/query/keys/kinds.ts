// The table of the types that an attribute can have.
import { UsageError } from '../../../base/errors.js';
import { toText } from '../../../base/text/names.js';
import { boxKind } from './box.js';
import type { KeyKind } from './kind.js';
import { numberKind } from './number.js';
import { setKind } from './set.js';
import { timeKind } from './time.js';
import { vectorKind } from './vector.js';

/** An attribute without an index is read as the first of these that makes sense of the condition. */
export const KEY_KINDS: readonly KeyKind[] = [numberKind, timeKind, boxKind, setKind, vectorKind];
export const KIND_NAMES: string[] = KEY_KINDS.map(({ name }) => name);

export const KEY_SCHEMA = [...new Set(KEY_KINDS.map(({ store }) => store.schema))].join('\n');
export const KEY_TABLES = [...new Set(KEY_KINDS.flatMap(({ store }) => store.tables))];

export function kindNamed(name: string): KeyKind | undefined {
  return KEY_KINDS.find((kind) => kind.name === name);
}

/** C programs often store the terminating NUL. */
export function attributeText(value: Buffer): string {
  return toText(value.toString('latin1', 0, value.at(-1) === 0 ? value.length - 1 : value.length));
}

/** A stored value as its type, or why it is not one. */
export function readValue<Value>(kind: KeyKind<Value>, stored: Buffer, zone: string): Value | UsageError {
  try {
    return kind.parse(attributeText(stored), zone);
  } catch (error) {
    if (error instanceof UsageError) return error;
    throw error;
  }
}
