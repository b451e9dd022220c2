// What a type of attribute has to supply, after the generalized search tree: parse, index, predicates.
import type { Catalog } from '../../../devices/catalog/catalog.js';
import type { KeyType } from '../conditions/vocabulary.js';
import type { Sql } from '../sql.js';

/** The version of an attribute that a key was made from. */
export interface KeyOwner {
  /** The number of its index. */
  readonly index: number;
  readonly ino: number;
  readonly bornUs: number;
}

/** Where keys are kept. Kinds may share one. */
export interface KeyStore<Key> {
  readonly schema: string;
  readonly tables: readonly string[];
  add(catalog: Catalog, owner: KeyOwner, keys: readonly Key[]): void;
  remove(catalog: Catalog, owner: KeyOwner, keys: readonly Key[]): void;
}

export interface Predicate<Value> {
  test(value: Value): boolean;
  /** Queries that together give every inode that may pass. They may give more: `test` has the last word. */
  search(index: number): Sql[];
}

export interface Reading {
  /** In which a time without a zone is read. */
  readonly zone: string;
  readonly nowUs: number;
}

/** For a kind whose values are of use together only if they have one length. */
export interface Lengths<Value> {
  of(value: Value): number;
  /** Each length that some version in an index has, ascending. */
  inIndex(catalog: Catalog, index: number): number[];
  /** A query for `ino` and `born` of the versions that have a length. */
  versions(index: number, length: number): Sql;
}

/** `parse` and `predicate` throw a UsageError that says what is wrong with the text. */
export interface KeyKind<Value = unknown, Key = unknown> {
  readonly name: KeyType;
  readonly operators: readonly string[];
  readonly store: KeyStore<Key>;
  /** The attribute that a hint names, if `user.` and the kind's name is not the usual one. */
  readonly example?: string;
  readonly lengths?: Lengths<Value>;
  parse(text: string, zone: string): Value;
  keys(value: Value): readonly Key[];
  predicate(operator: string, operand: string, reading: Reading): Predicate<Value>;
}
