// The questions about slices that only the layer above can answer.
import type { Clock } from '../base/clock.js';

/** What the layer above knows about slices that bears on where they should live. */
export interface Advisor {
  isPinned(slice: number): boolean;
  /** False for a slice that only history refers to. */
  isCurrent(slice: number): boolean;
  /** How much of a slice, from its start, covers what it gives to the first `keepBytes` of any present file. */
  headBytes(slice: number, keepBytes: number): number;
  /** History before this time has been given up. */
  horizonUs(): number;
  /** Splits slices into groups that are likely to be read together, each in reading order. */
  group(slices: readonly number[]): number[][];
  /** As `group`, for slices that are about to be archived. Other callers are served meanwhile, and some may be forgotten. */
  groupInSteps(slices: readonly number[], clock: Clock): Promise<number[][]>;
}
