// Libraries whose cartridges a store counts on without being their writer: one that is off site, and an adopted one.
import type { Clock } from '../../base/clock.js';
import { LibraryError, zeroCounters, type Cartridge, type Library } from '../../devices/library.js';
import type { Device } from '../archive/drives/device.js';
import { Scheduler } from '../archive/drives/scheduler.js';

function refusingWrites(error: () => Error): Pick<Library, 'append' | 'flush' | 'erase' | 'claim' | 'say'> {
  const refuse = (): Promise<never> => Promise.reject(error());
  return { append: refuse, flush: refuse, erase: refuse, claim: refuse, say: refuse };
}

export function awayError(pool: string): LibraryError {
  const advice = `Bring it back, and run \`varve library import MNT --pool ${pool}\`.`;
  return new LibraryError('offline', `Pool ${pool} is off site. ${advice}`);
}

/** Shows the cartridges of a library that has been carried away whole, and can do nothing with them. */
export function awayDevice(pool: string, disk: string, cartridges: readonly Cartridge[], clock: Clock): Device {
  const fail = (): Promise<never> => Promise.reject(awayError(pool));
  const library: Library = {
    location: `pool ${pool}`,
    disk,
    traits: {
      seekCost: 'none',
      deletion: 'nothing',
      readsByRequest: false,
      space: 'own',
      supply: 'fixed',
      remote: true,
      portable: true,
      flushBytes: 0,
    },
    counters: zeroCounters(),
    cartridges: () => cartridges,
    drives: () => [{ working: true, loaded: undefined, head: 0 }],
    freeBytes: () => 0,
    estimateSeconds: () => 0,
    refresh: () => Promise.resolve(),
    close: () => Promise.resolve(),
    positions: fail,
    read: fail,
    epoch: fail,
    lastWord: fail,
    ...refusingWrites(() => awayError(pool)),
  };
  return { library, scheduler: new Scheduler(library, { longestWaitSeconds: Infinity, clock }) };
}

/** No label of a medium has a colon, so two archives cannot clash. */
export function adoptedLabel(source: string, label: string): string {
  return `${source}:${label}`;
}

/** Undefined for a cartridge of the store's own. */
export function sourceOf(label: string): string | undefined {
  return label.includes(':') ? label.slice(0, label.indexOf(':')) : undefined;
}

export function labelInSource(label: string): string {
  return label.slice(label.indexOf(':') + 1);
}

/** Another store's library, for reading only, with the source's name before each label. */
export function sourceDevice(name: string, inner: Library, longestWaitSeconds: number, clock: Clock): Device {
  const { location } = inner;
  const request = inner.request?.bind(inner);
  const overrides: Partial<Library> = {
    cartridges: () =>
      inner.cartridges().map((some) => ({ ...some, label: adoptedLabel(name, some.label), pool: name })),
    drives: () =>
      inner.drives().map((drive) => ({ ...drive, loaded: drive.loaded && adoptedLabel(name, drive.loaded) })),
    positions: (drive, label) => inner.positions(drive, labelInSource(label)),
    read: (drive, label, ...rest) => inner.read(drive, labelInSource(label), ...rest),
    request: request && ((label, ...rest) => request(labelInSource(label), ...rest)),
    inspect: async (label) => inner.inspect?.(labelInSource(label)),
    restores: () => (inner.restores?.() ?? []).map((some) => ({ ...some, label: adoptedLabel(name, some.label) })),
    estimateSeconds: (transfers) =>
      inner.estimateSeconds(transfers.map((some) => ({ ...some, label: labelInSource(some.label) }))),
    changer: undefined,
    establish: undefined,
    get traits() {
      return { ...inner.traits, deletion: 'nothing' } as const;
    },
    ...refusingWrites(() => new LibraryError('refused', `${location} is another store's, and is only read.`)),
  };
  const library = new Proxy(inner, {
    get(target, key: keyof Library): unknown {
      const member: unknown = Reflect.get(key in overrides ? overrides : target, key);
      return typeof member === 'function' ? member.bind(target) : member;
    },
  });
  return { library, scheduler: new Scheduler(library, { longestWaitSeconds, clock }) };
}
