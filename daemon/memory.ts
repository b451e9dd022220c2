// Tunes the process's use of memory.
import { setFlagsFromString } from 'node:v8';
import { sys } from '../base/libc.js';

const M_ARENA_MAX = -8;

/** Trades a little time for a process that stays near the size of what it holds. */
export function keepMemorySmall(): void {
  // On a machine with much memory, V8 lets garbage grow to three times the live heap.
  setFlagsFromString('--heap-growing-percent=50');
  // Otherwise each of Node's threads keeps its own pool of freed buffers. musl has no such pools.
  sys.mallopt?.(M_ARENA_MAX, 1);
}
