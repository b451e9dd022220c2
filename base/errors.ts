// The kinds of failure that every layer shares, and helpers for reading any error.
import { constants } from 'node:os';

/** An operation failed for a reason that its message explains to the user. */
export class Failure extends Error {
  readonly exitCode: number = 1;
}

/** The command line or the configuration is wrong. */
export class UsageError extends Failure {
  override readonly exitCode: number = 2;
}

/** Stored bytes do not match their checksum or their format. */
export class Corruption extends Failure {}

/** Something was written by a later release. */
export class NewerFormat extends UsageError {
  constructor(what: string, found: number, known: number) {
    super(`${what} has format version ${found}, newer than this Varve reads (${known}). Upgrade Varve.`);
  }
}

export type ErrnoName = keyof typeof constants.errno;

/** A failure that a program on the mount sees as this errno. */
export class Errno extends Failure {
  constructor(
    readonly code: ErrnoName,
    message: string = code,
  ) {
    super(message);
  }

  get errno(): number {
    return constants.errno[this.code];
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a Node, SQLite or Varve error. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}
