// What each movement costs. Positions are offsets in the cartridge file.
import type { Drive, Transfer } from '../library.js';
import { FIRST_POSITION, FRAMING_BYTES } from './format.js';
import type { Preset, SerpentineMotion } from './presets.js';

/** Where a position lies, from 0 at the start of the tape to 1 at its far end, and which way its wrap runs. */
function spot(motion: SerpentineMotion, position: number): { along: number; direction: number } {
  const wraps = (position - FIRST_POSITION) / motion.wrapBytes;
  const part = wraps % 1;
  return Math.floor(wraps) % 2 === 0 ? { along: part, direction: 1 } : { along: 1 - part, direction: -1 };
}

export function seekSeconds({ motion, readBytesPerSecond }: Preset, from: number, to: number): number {
  if (from === to) return 0;
  if (motion.kind === 'linear') return motion.startupSeconds + Math.abs(to - from) / motion.bytesPerSecond;
  const start = spot(motion, from);
  const end = spot(motion, to);
  const travel = Math.sign(end.along - start.along) || start.direction;
  const reversals = Number(travel !== start.direction) + Number(travel !== end.direction);
  const locateSeconds =
    motion.startupSeconds +
    Math.abs(end.along - start.along) * motion.locateSeconds +
    reversals * motion.reversalSeconds;
  // A drive streams over a short gap rather than stop.
  return to > from ? Math.min(locateSeconds, (to - from) / readBytesPerSecond) : locateSeconds;
}

/** Rewinding and unloading, which need no arm. */
export function ejectSeconds({ motion, unloadSeconds }: Preset, head: number): number {
  return unloadSeconds + (motion.kind === 'serpentine' ? spot(motion, head).along * motion.rewindSeconds : 0);
}

export function armSeconds(preset: Preset, driveWasLoaded: boolean): number {
  return preset.fetchSeconds + (driveWasLoaded ? preset.stowSeconds : 0);
}

/** Each transfer goes to the drive that holds its cartridge, or else to the one that is free first. */
export function estimateSeconds(preset: Preset, drives: readonly Drive[], transfers: readonly Transfer[]): number {
  const plans = drives
    .filter((drive) => drive.working)
    .map(({ loaded, head }) => ({ loaded, head, freeSeconds: 0 }))
    .sort((a, b) => Number(a.loaded !== undefined) - Number(b.loaded !== undefined));
  if (plans.length === 0) return transfers.length === 0 ? 0 : Infinity;
  let armFreeSeconds = 0;
  for (const { label, position, lengthBytes, slackBytes } of transfers) {
    let plan = plans.find(({ loaded }) => loaded === label);
    if (!plan) {
      plan = plans.reduce((best, other) => (other.freeSeconds < best.freeSeconds ? other : best));
      const wasLoaded = plan.loaded !== undefined;
      const emptySeconds = plan.freeSeconds + (wasLoaded ? ejectSeconds(preset, plan.head) : 0);
      armFreeSeconds = Math.max(armFreeSeconds, emptySeconds) + armSeconds(preset, wasLoaded);
      plan.freeSeconds = armFreeSeconds + preset.loadSeconds;
      plan.loaded = label;
      plan.head = FIRST_POSITION;
    }
    // A block that starts within the slack of the one before follows it, and the drive streams on.
    const gapBytes = position - plan.head;
    const follows = gapBytes >= 0 && gapBytes <= (slackBytes ?? 0);
    const reachSeconds = follows ? gapBytes / preset.readBytesPerSecond : seekSeconds(preset, plan.head, position);
    plan.freeSeconds += reachSeconds + lengthBytes / preset.readBytesPerSecond;
    plan.head = position + lengthBytes + FRAMING_BYTES;
  }
  return Math.max(...plans.map((plan) => plan.freeSeconds));
}
