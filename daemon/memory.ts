// Tunes the process's use of memory. Each trades a little time for a process that stays near the size of what it holds.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { sys } from '../base/libc.js';

const M_ARENA_MAX = -8;
const GROWTH_PERCENT = 50;
/** New buffers count as growth too. With less room than a few segments take, each would have the whole heap marked. */
const LEAST_GROWTH_BYTES = 80 * 2 ** 20;

/** Otherwise each of Node's threads keeps its own pool of freed buffers. musl has no such pools. */
export function shareFreedMemory(): void {
  sys.mallopt?.(M_ARENA_MAX, 1);
}

/**
 * On a machine with much memory, V8 lets garbage grow to three times the live heap. Call it once the code is loaded:
 * after a change of flags V8 refuses all cached bytecode, Node's own too.
 */
export function collectGarbageSooner(): void {
  let percent = 0;
  const adjust = (): void => {
    const least = (100 * LEAST_GROWTH_BYTES) / getHeapStatistics().used_heap_size;
    const wanted = GROWTH_PERCENT * Math.max(1, Math.floor(least / GROWTH_PERCENT));
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`);
  };
  adjust();
  new PerformanceObserver(adjust).observe({ type: 'gc' });
}
