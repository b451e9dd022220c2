import type { ChainLimits } from '../../hsm/options.js';

/** For every other seed, batches are joined soon and the chain is moved however small it is, as in a large store. */
export function chainLimitsOf(seed: number): ChainLimits | undefined {
  return seed % 2 === 0 ? { runBatches: 3, movedShare: Infinity } : undefined;
}
