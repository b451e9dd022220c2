// The library that S3 backs.
import type { Clock } from '../../base/clock.js';
import type { Traits } from '../library.js';
import { ObjectLibrary, type ObjectLibraryOptions } from '../objects/library.js';
import type { Objects } from '../objects/objects.js';
import { Bucket, type BucketOptions } from './bucket.js';

export interface S3Options extends BucketOptions, ObjectLibraryOptions {}

export class S3Library extends ObjectLibrary {
  readonly traits: Traits = {
    seekCost: 'none',
    deletion: 'block',
    readsByRequest: false,
    space: 'paid',
    supply: 'on-demand',
    remote: true,
    portable: false,
    flushBytes: 0,
  };

  /** Sends nothing, so it works during an outage. Until `refresh`, only blank cartridges are known. */
  static open(options: S3Options, clock: Clock, bucket?: Objects): Promise<S3Library> {
    return new Promise((resolve) => resolve(new S3Library(bucket ?? new Bucket(options, clock), options, clock)));
  }
}
