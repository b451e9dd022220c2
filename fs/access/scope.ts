// Marks work as an ordinary user's, so that the code that all callers share holds it to that user's rights and limits.
import type { Clock } from '../../base/clock.js';
import { Failure } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import type { Enters } from '../view.js';
import type { Rights, User } from './rights.js';

const ALLOWANCE_BYTES = 32 * 2 ** 20;
/** Roughly what an object takes that holds a path, beside the path. */
const ROW_BYTES = 128;

export interface Scope {
  readonly user: User;
  /** Whether it is time to `breathe`. The user decides how long a step takes, so counting steps would not do. */
  isDue(): boolean;
  /** Resolves at the user's next turn. */
  breathe(): Promise<void>;
  /** Whether the files that it selects stay in memory. */
  readonly keepsFiles?: boolean;
}

/** The memory that one piece of a user's work may fill. Only what the user can see is charged to it. */
export class Allowance {
  #leftBytes = ALLOWANCE_BYTES;

  spend(bytes: number): void {
    if ((this.#leftBytes -= bytes) >= 0) return;
    throw new Failure('That takes more memory than the daemon gives to one user. Name less at a time.');
  }

  refund(bytes: number): void {
    this.#leftBytes += bytes;
  }

  spendOn(path: Bytes): void {
    this.spend(ROW_BYTES + path.length);
  }
}

/** Holds a walk to the directories that a user can list, and its list of those that wait to an allowance. */
export function entering(rights: Rights): Enters {
  return (directory, path, waiting) => {
    new Allowance().spend(waiting * (ROW_BYTES + path.length));
    return rights.mayEnter(directory, path);
  };
}

const scopes = new WeakMap<FileSystem, Scope>();

/**
 * The same file system, for one call of a user. Selections and queries on it show only what the user can reach. Nothing
 * else is guarded, so it must be passed only to code that is known to read the tree through those.
 */
export function scoped(fs: FileSystem, scope: Scope): FileSystem {
  const { clock: shared } = fs.options;
  const clock: Clock = {
    nowUs: () => shared.nowUs(),
    monotonicUs: () => shared.monotonicUs(),
    after: (delayMs, action) => shared.after(delayMs, action),
    breathe: () => scope.breathe(),
  };
  const narrowed = Object.create(fs, { options: { value: { ...fs.options, clock } } }) as FileSystem;
  scopes.set(narrowed, scope);
  return narrowed;
}

/** Undefined for the admin's work. */
export function scopeOf(fs: FileSystem): Scope | undefined {
  return scopes.get(fs);
}

/** A user's call, for work that reads the catalog by itself. */
export interface Errand {
  readonly user: User;
  /** Gives up the thread if that is due, and throws once the call has ended. */
  pause(): Promise<void>;
  /** For a step that cannot be cut short. Such steps of all users come one at a time, with rests in between. */
  alone<T>(step: () => Promise<T>): Promise<T>;
}
