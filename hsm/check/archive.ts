// Archive segments against their slices, and their copies against the cartridges.
import { must } from '../../base/assert.js';
import { Failure, messageOf } from '../../base/errors.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline } from '../archive/cartridges.js';
import type { Archiving } from '../archiving.js';
import { isShort } from '../protection/mend.js';
import type { Inspector } from './inspector.js';

function contentsOf(hsm: Archiving, inspector: Inspector, segment: number): string {
  const { map, slices } = hsm;
  return map.segment(segment)?.metadata ? 'Metadata in the archive' : inspector.usersOf(slices.inSegment(segment));
}

export async function checkSegments(hsm: Archiving, inspector: Inspector): Promise<void> {
  const standing = hsm.protection.standing();
  await inspector.each<[number]>({ table: 'segments', key: ['id'], pageRows: 64 }, ([id]) => {
    const report = (fault: string): void => inspector.report(contentsOf(hsm, inspector, id), fault);
    const { metadata, live } = must(hsm.map.segment(id), 'a segment that was just listed exists');
    const held = hsm.options.catalog.value('SELECT sum(length) FROM slices WHERE segment = ?', id) ?? 0;
    if (live !== held) report(`the account of archive segment ${id} shows ${live} live bytes, but it holds ${held}`);
    else if (!metadata && live === 0) report(`archive segment ${id} is leaked: nothing in it is used`);
    const good = hsm.cartridges.goodCopies(id).length;
    const kind = hsm.protection.kindOf(id);
    const lacking = kind ? standing.lacking(kind).length : 0;
    if (lacking > 0) {
      report(`archive segment ${id} has ${good} of ${good + lacking} good copies. A mount makes them again if it can.`);
    }
  });
  const strays = 'SELECT DISTINCT label FROM copies WHERE segment NOT IN (SELECT id FROM segments)';
  for (const label of hsm.options.catalog.column<string>(strays)) {
    inspector.report(`Cartridge ${label}`, 'it is said to hold a segment that does not exist');
  }
}

/** Lists each cartridge's blocks. Reading them is left to `verify`. */
export async function checkCartridges(hsm: Archiving, inspector: Inspector): Promise<void> {
  const { map, cartridges } = hsm;
  await cartridges.survey().catch((error: unknown) => inspector.report('The library', messageOf(error)));
  for (const label of map.labels()) {
    const cartridge = cartridges.find(label);
    const standing = hsm.protection.standing();
    if (cartridges.isMissing(label) && map.copiesOn(label).some(({ segment }) => isShort(hsm, segment, standing))) {
      inspector.report(`Cartridge ${label}`, 'it is missing from the library');
    }
    if (!cartridge || !isOnline(cartridge)) continue;
    const expected = map.copiesOn(label).filter(({ good }) => good);
    // A repack may have erased the cartridge while it waited for a drive.
    const isCurrent = (copy: Copy): boolean =>
      map.copies(copy.segment).some((now) => now.label === label && now.position === copy.position);
    try {
      const found = new Set(await cartridge.device.scheduler.positions(label));
      for (const { segment, position } of expected.filter((copy) => !found.has(copy.position) && isCurrent(copy))) {
        inspector.report(contentsOf(hsm, inspector, segment), `its block at ${position} of cartridge ${label} is gone`);
      }
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      inspector.report(`Cartridge ${label}`, error.message);
    }
  }
}
