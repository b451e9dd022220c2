// Which drive of this machine sits at which of a changer's addresses.
import type { FoundDevice } from '../commands/discovery.js';
import type { Element } from './elements.js';

/** The maker and the model come first, in fields of 8 and 16 characters. */
const SERIAL_OFFSET = 24;

function isNamed(identifier: string, { serial }: FoundDevice): boolean {
  return serial !== '' && (identifier.split(' ').includes(serial) || identifier.slice(SERIAL_OFFSET) === serial);
}

/** Some changers cut a serial number short, or pad it with zeros. */
function mayBe(identifier: string, { serial }: FoundDevice): boolean {
  const given = identifier.slice(SERIAL_OFFSET).trim();
  return serial !== '' && (identifier.endsWith(serial) || (given !== '' && serial.startsWith(given)));
}

/**
 * By element address. A drive is paired only where no other could be meant. `named` limits the drives to those, and for
 * a changer that does not name its drives, it lists them in the changer's order.
 */
export function pairDrives(
  elements: readonly Element[],
  drives: readonly FoundDevice[],
  named?: readonly string[],
): Map<number, FoundDevice> {
  const places = elements.filter(({ kind }) => kind === 'drive').sort((a, b) => a.address - b.address);
  const pairs = new Map<number, FoundDevice>();
  // A drive with two cables shows twice.
  const distinct = [...new Map(drives.toReversed().map((drive) => [drive.serial, drive])).values()];
  const rules: ((place: Element, drive: FoundDevice) => boolean)[] = [
    ({ identifier = '' }, drive) => isNamed(identifier, drive),
    ({ identifier = '' }, drive) => mayBe(identifier, drive),
    (place, { serial }) => named?.length === places.length && named[places.indexOf(place)] === serial,
    ({ identifier }) => places.length === 1 && distinct.length === 1 && identifier === undefined,
  ];
  for (const fits of rules) {
    const open = places.filter(({ address }) => !pairs.has(address));
    const free = distinct.filter((drive) => ![...pairs.values()].includes(drive));
    for (const place of open) {
      const [drive, rival] = free.filter((some) => fits(place, some));
      if (drive && !rival && open.filter((some) => fits(some, drive)).length === 1) pairs.set(place.address, drive);
    }
  }
  const wanted = [...pairs].filter(([, { serial }]) => named?.includes(serial) ?? true);
  return new Map(wanted.sort(([a], [b]) => a - b));
}
