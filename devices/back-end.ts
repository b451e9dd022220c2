// What a kind of medium must provide besides its `Library`: its settings, and how it is made and opened.
import type { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Directory } from './disk/directory.js';
import type { Library } from './library.js';

export interface Opening<Settings> {
  /** As in varve.toml, but a path is absolute. */
  readonly location: string;
  /** The first pool that names it. */
  readonly pool: string;
  readonly settings: Settings;
  readonly clock: Clock;
  /** Gives access to a directory, with the reserve of its disk. */
  readonly directoryAt: (path: string) => Directory;
  /** Whether a local library may be absent, and come later. Otherwise opening it fails. */
  readonly mayBeAbsent: boolean;
  /** The labels in the store's other libraries, which one that comes later must not repeat. */
  readonly otherLabels: () => readonly string[];
  /** Tells a person which cartridge to put in a drive. */
  readonly announce?: ((sentence: string) => void) | undefined;
  /** For a medium that bears its pool's name: which it may be. A disk with another is in the wrong place. */
  readonly accepts: { readonly not: readonly string[] } | { readonly only: string };
}

/** What `varve init` was told of a new library's cartridges and drives. */
export interface Furnishing {
  readonly pool: string;
  readonly preset?: string | undefined;
  readonly drives?: number | undefined;
  readonly tapes?: number | undefined;
  readonly tapeBytes?: number | undefined;
}

export interface BackEnd<Shape extends z.ZodRawShape = z.ZodRawShape> {
  /** What messages call it. */
  readonly name: string;
  /** The keys that it adds to a pool's table in varve.toml. All are optional. */
  readonly settings: Shape;
  /** Whether its cartridges say which pool they are in, so that several pools can name one location. */
  readonly holdsManyPools: boolean;
  /** Whether it says which one pool it is, so that disks of several pools can take turns at one location. */
  readonly bearsName?: boolean;
  /** The local directory that a location takes up, if any. */
  directoryOf(location: string): string | undefined;
  open(opening: Opening<z.output<z.ZodObject<Shape>>>): Promise<Library>;
  /** Makes blank media in an empty directory. Without it, the medium needs none. */
  readonly furnish?: (directory: Directory, furnishing: Furnishing) => Promise<void>;
  /** The name of the file in that directory that holds a cartridge, if each has one. */
  readonly fileOf?: (label: string) => string;
  /** What all its cartridges together could hold, if it has a fixed supply of them. */
  capacityBytes?(directory: Directory): number;
}
