// Archive segments against their slices, and their copies against the cartridges.
import { must } from '../../base/assert.js';
import { Failure, messageOf } from '../../base/errors.js';
import type { Copy } from '../../hsm/archive/archive-map.js';
import { isOnline } from '../../hsm/archive/cartridges.js';
import { isShort } from '../../hsm/protection/mend.js';
import type { Inspection } from './inspection.js';

function contentsOf(inspection: Inspection, segment: number): string {
  const { map, slices } = inspection.fs.hsm;
  return map.segment(segment)?.metadata ? 'Metadata in the archive' : inspection.usersOf(slices.inSegment(segment));
}

export async function checkSegments(inspection: Inspection): Promise<void> {
  const { hsm, tables } = inspection.fs;
  const standing = hsm.protection.standing();
  await inspection.each<[number]>({ table: 'segments', key: ['id'], pageRows: 64 }, ([id]) => {
    const report = (fault: string): void => inspection.report(contentsOf(inspection, id), fault);
    const { metadata, live } = must(hsm.map.segment(id), 'a segment that was just listed exists');
    const held = tables.catalog.value('SELECT sum(length) FROM slices WHERE segment = ?', id) ?? 0;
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
  for (const label of tables.catalog.column<string>(strays)) {
    inspection.report(`Cartridge ${label}`, 'it is said to hold a segment that does not exist');
  }
}

/** Lists each cartridge's blocks. Reading them is left to `verify`. */
export async function checkCartridges(inspection: Inspection): Promise<void> {
  const { hsm } = inspection.fs;
  const { map, cartridges } = hsm;
  await cartridges.survey().catch((error: unknown) => inspection.report('The library', messageOf(error)));
  for (const label of map.labels()) {
    const cartridge = cartridges.find(label);
    const standing = hsm.protection.standing();
    if (cartridges.isMissing(label) && map.copiesOn(label).some(({ segment }) => isShort(hsm, segment, standing))) {
      inspection.report(`Cartridge ${label}`, 'it is missing from the library');
    }
    if (!cartridge || !isOnline(cartridge)) continue;
    const expected = map.copiesOn(label).filter(({ good }) => good);
    // A repack may have erased the cartridge while it waited for a drive.
    const isCurrent = (copy: Copy): boolean =>
      map.copies(copy.segment).some((now) => now.label === label && now.position === copy.position);
    try {
      const found = new Set(await cartridge.device.scheduler.positions(label));
      for (const { segment, position } of expected.filter((copy) => !found.has(copy.position) && isCurrent(copy))) {
        inspection.report(contentsOf(inspection, segment), `its block at ${position} of cartridge ${label} is gone`);
      }
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      inspection.report(`Cartridge ${label}`, error.message);
    }
  }
}
