// The library that a directory backs, on any disk or share.
import type { Clock } from '../../base/clock.js';
import type { AbsentLibrary } from '../library-errors.js';
import type { Traits } from '../library.js';
import { ObjectLibrary, type ObjectLibraryOptions } from '../objects/library.js';
import type { Objects } from '../objects/objects.js';

/** A directory that may be away. What it tells without a promise is as of its last answer. */
export interface Share extends Objects {
  readonly poolName: string | undefined;
  absence(): AbsentLibrary | undefined;
  isReadOnly(): boolean;
  freeBytes(): number;
  /** Makes the directory a library, unless it is one. */
  establish(pool: string): Promise<void>;
}

export class DirectoryLibrary extends ObjectLibrary {
  readonly traits: Traits = {
    seekCost: 'none',
    deletion: 'block',
    readsByRequest: false,
    space: 'disk',
    supply: 'on-demand',
    remote: true,
    portable: true,
    flushBytes: 0,
  };

  constructor(
    private readonly share: Share,
    options: ObjectLibraryOptions,
    clock: Clock,
  ) {
    super(share, options, clock);
  }

  get poolName(): string | undefined {
    return this.share.poolName;
  }

  absence(): AbsentLibrary | undefined {
    return this.share.absence();
  }

  isReadOnly(): boolean {
    return this.share.isReadOnly();
  }

  establish(): Promise<void> {
    return this.share.establish(this.pool);
  }

  override freeBytes(): number {
    return this.share.freeBytes();
  }
}
