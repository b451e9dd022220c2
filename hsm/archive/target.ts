// Where copies should go, and what a cartridge can be used for.
import { z } from 'zod';

/** For each copy, the pools that may take it, in order of preference. */
export const targetShape = z.array(z.array(z.string()).min(1)).min(1);
export type Target = z.infer<typeof targetShape>;

export const cartridgeState = z.enum(['open', 'full', 'retired', 'blank']);
export type CartridgeState = z.infer<typeof cartridgeState>;
