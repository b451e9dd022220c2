// What is cabled to this machine, and what to call it in `--library`. It moves and writes nothing.
import type { Clock } from '../../../base/clock.js';
import { messageOf } from '../../../base/errors.js';
import { MediumChanger } from '../changer/changer.js';
import { pairDrives } from '../changer/pairing.js';
import { listDevices, type FoundDevice } from '../commands/discovery.js';
import type { DeviceKind } from '../commands/trouble.js';
import type { ScsiBus } from '../transport.js';

export interface Scanned extends Partial<FoundDevice> {
  readonly path: string;
  readonly kind: DeviceKind;
  /** For `--library`. A drive in a changer has that changer's. */
  readonly library?: string | undefined;
  readonly inChanger?: boolean;
  /** A changer's. */
  readonly inventory?: { readonly slots: number; readonly drives: number; readonly barcodes: readonly string[] };
  readonly problem?: string | undefined;
}

function named(device: FoundDevice): Scanned {
  if (device.serial !== '') return { ...device, library: `scsi:${device.serial}` };
  return { ...device, problem: 'It has no serial number, so Varve cannot use it.' };
}

/** Changers first, each followed by its drives. */
export async function scan(bus: ScsiBus, clock: Clock): Promise<Scanned[]> {
  const { found, unreadable } = await listDevices(bus, clock);
  const rows: Scanned[] = [];
  let drives = found.filter(({ kind }) => kind === 'drive');
  for (const device of found.filter(({ kind }) => kind === 'changer')) {
    const changer = named(device);
    try {
      const elements = await new MediumChanger(bus, clock, device).inventory();
      const count = (wanted: string): number => elements.filter(({ kind }) => kind === wanted).length;
      const barcodes = elements.flatMap(({ barcode }) => barcode ?? []).sort();
      const own = [...pairDrives(elements, drives).values()];
      const unpaired = count('drive') - own.length;
      const advice = 'They may be in use, or not cabled, or the changer may not name them: see `drives` in varve.toml.';
      const problem = unpaired > 0 ? `${unpaired} of its drives were not found. ${advice}` : undefined;
      rows.push({ problem, ...changer, inventory: { slots: count('slot'), drives: count('drive'), barcodes } });
      const isOwn = ({ serial }: FoundDevice): boolean => own.some((drive) => drive.serial === serial);
      for (const drive of own) {
        // A drive with two cables shows twice.
        const twins = drives.filter(({ serial }) => serial === drive.serial);
        rows.push(...twins.map((twin) => ({ ...twin, library: changer.library, inChanger: true })));
      }
      drives = drives.filter((drive) => !isOwn(drive));
    } catch (error) {
      rows.push({ problem: messageOf(error), ...changer });
    }
  }
  return [
    ...rows,
    ...drives.map(named),
    ...unreadable.map(({ path, kind, cause }) => ({ path, kind, problem: cause })),
  ];
}
