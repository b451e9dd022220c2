// What a control method is, and what it works on.
import { z } from 'zod';
import type { FileSystem } from '../../fs/file-system.js';
import type { Config } from '../config.js';
import type { Call } from '../control/protocol.js';
import type { Jobs } from '../jobs.js';
import type { SettingsFile } from '../pools/settings-file.js';
import type { Remounts } from '../remounts.js';
import type { PoolOpener } from '../store/libraries.js';

/** The part of a running daemon that a simulation lacks. */
export interface Mounted {
  readonly store: string;
  readonly mountpoint: string;
  readonly driver: string;
  readonly stopping: boolean;
  /** For a follower: for how long it may have missed changes in the archive. */
  lagSeconds(): number | undefined;
  readonly remounts: Pick<Remounts, 'prepare' | 'finish'>;
  /** Resolves once the store is closed. Rejects, and goes on serving, if the mount is busy and not `force`. */
  unmount(force: boolean): Promise<void>;
}

/** What methods work on. */
export interface Service {
  readonly fs: FileSystem;
  /** Only `enact` in `daemon/pools/arrange.ts` replaces it. */
  config: Config;
  readonly settings: SettingsFile;
  readonly openPool: PoolOpener;
  readonly jobs: Jobs;
  /** Things that need an admin's attention, by who noticed them. `status` shows them. */
  readonly notices: Map<string, string>;
  readonly mounted?: Mounted | undefined;
}

export interface Method<Shape extends z.ZodType, Result, Event> {
  readonly params: Shape;
  run(service: Service, params: z.output<Shape>, call: Call<Event>): Result | Promise<Result>;
}

/** Results and events travel as JSON. A method with events annotates its `call` parameter. */
export function method<Fields extends z.ZodRawShape, Result, Event = never>(
  fields: Fields,
  run: Method<z.ZodObject<Fields>, Result, Event>['run'],
): Method<z.ZodObject<Fields>, Result, Event> {
  return { params: z.object(fields), run };
}

/** A name, or a path relative to the mount's root, with one character for each byte. */
export const bytesShape = z
  .string()
  .max(65_536)
  .refine((text) => !text.includes('\0') && !/[\u0100-\uffff]/.test(text), 'It is not a string of bytes.');

export const uidShape = z.int().min(0).max(0xffff_ffff);
