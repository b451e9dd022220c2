// What is mounted where, from /proc.
import { readFileSync } from 'node:fs';
import { itemAt } from '../../base/assert.js';
import { fromText, isWithin, toText, type Bytes } from '../../base/text/names.js';

export const FILE_SYSTEM_TYPE = 'fuse.varve';

export interface MountEntry {
  /** As major:minor. */
  readonly device: string;
  /** The directory of the file system that shows here: `/`, unless this is a bind mount. */
  readonly root: Bytes;
  readonly mountpoint: Bytes;
  readonly type: string;
  readonly source: Bytes;
  /** Those of this mount, and then those of its file system. */
  readonly options: readonly string[];
}

function unescape(field = ''): Bytes {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** A later entry hides an earlier one at the same place. */
export function mountTable(): MountEntry[] {
  const lines = readFileSync('/proc/self/mountinfo', 'latin1').split('\n').slice(0, -1);
  return lines.map((line) => {
    const fields = line.split(' ').map(unescape);
    const [type = '', source = '', shared] = fields.slice(fields.indexOf('-', 6) + 1);
    return {
      device: itemAt(fields, 2),
      root: itemAt(fields, 3),
      mountpoint: itemAt(fields, 4),
      type,
      source,
      options: `${fields[5]},${shared}`.split(','),
    };
  });
}

export function mountAt(mountpoint: string): MountEntry | undefined {
  const bytes = fromText(mountpoint);
  return mountTable().findLast((entry) => entry.mountpoint === bytes);
}

/** The mount that holds a canonical path. */
export function mountHolding(table: readonly MountEntry[], path: Bytes): MountEntry | undefined {
  return table
    .filter(({ mountpoint }) => mountpoint === '/' || isWithin(path, mountpoint))
    .reduce<MountEntry | undefined>(
      (best, entry) => (best && best.mountpoint.length > entry.mountpoint.length ? best : entry),
      undefined,
    );
}

/** A mount's source is its store's path, without the characters that mount options give a meaning. */
export function sourceOf(store: string): string {
  return store.replace(/[%,\\"\n]/g, (character) => encodeURIComponent(character));
}

export function storeOf({ source }: MountEntry): string {
  return toText(source).replace(/%(25|2C|5C|22|0A)/g, (code) => decodeURIComponent(code));
}
