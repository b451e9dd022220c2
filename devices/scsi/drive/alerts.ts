// TapeAlert: the flags by which a drive reports cleaning, wear and failure.

export const ALERT_PAGE = 0x2e;

export interface Alert {
  readonly flag: number;
  readonly about: 'drive' | 'cartridge';
  /** Follows the name of the drive or the cartridge. */
  readonly text: string;
  /** It holds until the cartridge is replaced. */
  readonly lasting: boolean;
}

const REPLACE = 'Move its data with `varve repack`, and replace it.';
const SERVICE = 'Have it serviced.';

/** The flags that call for nothing, or that an error has reported already, are left out. */
const ALERTS: readonly (readonly [flags: readonly number[], about: Alert['about'], text: string])[] = [
  [[1, 2], 'cartridge', 'needs many retries. Clean the drive, and run `varve verify` on the cartridge.'],
  [[3, 5, 6], 'cartridge', 'could not be read or written in some place. Clean the drive, and run `varve verify`.'],
  [[4], 'cartridge', `is damaged, and its data is at risk. ${REPLACE}`],
  [[7, 19], 'cartridge', `is at or near the end of its life. ${REPLACE}`],
  [[8], 'cartridge', `is not made for data. ${REPLACE}`],
  [[13, 14], 'cartridge', 'has a snapped tape or a mechanical fault. Do not load it again, and run `varve verify`.'],
  [[15], 'cartridge', `has a memory chip that fails. ${REPLACE}`],
  [[16], 'cartridge', 'was ejected by hand while it was in use. Run `varve verify` on it.'],
  [[18, 51], 'cartridge', 'has a damaged directory, which makes it slow to search. `varve verify` on it mends that.'],
  [[52, 53, 54], 'cartridge', `has a damaged system area. ${REPLACE}`],
  [[55], 'cartridge', 'could not be loaded. Take it out, and check it for damage.'],
  [[59], 'cartridge', 'fails the integrity check of write-once media. Run `varve verify` on it.'],
  [[20, 21], 'drive', 'needs cleaning. Put a cleaning cartridge in it.'],
  [[22], 'drive', 'was given a cleaning cartridge that is used up. Clean it with a new one.'],
  [[23], 'drive', 'was given a cleaning cartridge of the wrong kind. Clean it with the right one.'],
  [[25, 32], 'drive', 'has trouble with its connection. Check the cable and the adapter.'],
  [[26], 'drive', `has a fan that has failed. ${SERVICE}`],
  [[27, 28, 37], 'drive', `has trouble with its power. ${SERVICE}`],
  [[29, 38, 39], 'drive', `expects to fail, or is due for a check. ${SERVICE}`],
  [[30, 31, 58], 'drive', 'has a hardware fault. Switch it off and on, and have it serviced if this comes back.'],
  [[35, 36], 'drive', 'is too hot or too damp. Check the air around it.'],
  [[56], 'drive', `cannot eject its cartridge. ${SERVICE}`],
];

export function parseAlerts(page: Buffer): Alert[] {
  if ((page.readUInt8(0) & 0x3f) !== ALERT_PAGE) return [];
  const end = Math.min(page.length, 4 + page.readUInt16BE(2));
  const raised = new Set<number>();
  for (let at = 4; at + 5 <= end; at += 4 + page.readUInt8(at + 3)) {
    if (page.readUInt8(at + 4) & 1) raised.add(page.readUInt16BE(at));
  }
  return ALERTS.flatMap(([flags, about, text]) => {
    const flag = flags.find((some) => raised.has(some));
    return flag === undefined ? [] : [{ flag, about, text, lasting: text.endsWith(REPLACE) }];
  });
}
