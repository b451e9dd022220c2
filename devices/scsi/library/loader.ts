// What gets cartridges into drives: a changer's arm, or a person.
import type { Cartridge, Errand, WantedCartridges } from '../../library.js';
import type { Tape } from '../format/tape.js';
import type { Station } from './station.js';

export type Place = Cartridge['place'];

export interface Loader {
  readonly stations: readonly Station[];
  /** All that it has or has had. */
  labels(): string[];
  placeOf(label: string): Place;
  /** Takes the inventory, and moves what was exported or imported. */
  refresh(): Promise<void>;
  /** The caller uses the station. Undefined if a person is yet to put the cartridge in. */
  bring(station: Station, label: string, signal: AbortSignal): Promise<Tape | undefined>;
  /** Takes the cartridge out of a drive that has failed, so that another can have it. The caller uses the station. */
  clear(station: Station): Promise<void>;
  /** `usualPool` is that of the cartridges which have none. */
  add(wanted: WantedCartridges, usualPool: string): Promise<string[]>;
  errands(): Errand[];
  problems(): string[];
  close(): Promise<void>;
}

export function isAtHand(place: Place): place is 'slot' | 'drive' {
  return place === 'slot' || place === 'drive';
}
