// The archives of other stores from which trees were adopted, and in which some of their data may still lie.
import { z } from 'zod';
import { parseJson } from '../../base/text/json.js';
import type { Device } from '../archive/drives/device.js';
import type { ArchiveKey } from '../archive/format/cipher.js';
import { whole } from '../log/record.js';
import type { HsmOp } from '../ops.js';
import type { HsmOptions } from '../options.js';
import type { SourceLibrary } from './source-library.js';
import { sourceDevice, sourceOf } from './stand-ins.js';

/** A slice or a segment of that store has its own id plus the base as its id here. */
const originShape = z.object({ store: z.string(), sliceBase: whole, segmentBase: whole });
export type Origin = z.infer<typeof originShape>;

const settingOf = (name: string): string => `source-${name}`;

export function originOp(name: string, origin: Origin): HsmOp {
  return ['setting', settingOf(name), JSON.stringify(origin)];
}

/** Whether all of a segment's copies are in a source. */
export function isAdopted(labels: readonly string[]): boolean {
  return labels.length > 0 && labels.every((label) => sourceOf(label) !== undefined);
}

export class Sources {
  readonly #attached = new Map<string, { device: Device; key: ArchiveKey | undefined }>();

  constructor(private readonly options: HsmOptions) {
    for (const source of options.sources ?? []) this.attach(source);
  }

  get devices(): Device[] {
    return [...this.#attached.values()].map(({ device }) => device);
  }

  attach({ name, library, key, longestWaitSeconds }: SourceLibrary): void {
    this.#attached.set(name, { device: sourceDevice(name, library, longestWaitSeconds, this.options.clock), key });
  }

  /** It is for the caller to close. */
  detach(name: string): Device | undefined {
    const device = this.device(name);
    this.#attached.delete(name);
    return device;
  }

  device(name: string): Device | undefined {
    return this.#attached.get(name)?.device;
  }

  /** Undefined if nothing was ever adopted under this name. */
  origin(name: string): (Origin & { readonly key: ArchiveKey | undefined }) | undefined {
    const text = this.options.catalog.value<string>('SELECT value FROM settings WHERE name = ?', settingOf(name));
    const origin = originShape.safeParse(parseJson(text ?? '')).data;
    return origin && { ...origin, key: this.#attached.get(name)?.key };
  }
}
