// Tunes the process's use of memory. Each trades a little time for a process that stays near the size of what it holds.
import { setFlagsFromString } from 'node:v8';
import { sys } from '../base/libc.js';

const M_ARENA_MAX = -8;

/** Otherwise each of Node's threads keeps its own pool of freed buffers. musl has no such pools. */
export function shareFreedMemory(): void {
  sys.mallopt?.(M_ARENA_MAX, 1);
}

/**
 * On a machine with much memory, V8 lets garbage grow to three times the live heap. Call it once the code is loaded:
 * after a change of flags V8 refuses all cached bytecode, Node's own too.
 */
export function collectGarbageSooner(): void {
  setFlagsFromString('--heap-growing-percent=50');
}
