import type { Mount } from '../site/store.js';
import type { World } from '../world.js';

/** Something that the admin does, or that befalls the site. */
export interface AdminEvent {
  readonly weight: number | ((world: World, mount: Mount) => number);
  /** It undoes a mishap, so no seed leaves it out. */
  readonly mends?: boolean;
  /** Resolves with whether it took effect, or with a few words on how. It leaves at least one store mounted. */
  happen(world: World, mount: Mount): Promise<boolean | string> | boolean | string;
}

export type Events = Readonly<Record<string, AdminEvent>>;
