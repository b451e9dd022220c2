// What the page says of the store as a whole.
import type { Status } from '../../../daemon/status/status.js';

/** The daemon's own list leaves out what the admin may have chosen, and what passes by itself. */
export function concernsOf({ attention, protection, migrator, cache, library }: Status): string[] {
  return [
    ...attention,
    !protection.survives_disk_loss && 'The store does not survive the loss of the disk.',
    !migrator.running &&
      cache.unarchived_bytes > 0 &&
      'The migrator is not running, and data waits to be archived. Start `varve migrator`, or run `varve sync`.',
    library.paused && 'The robot is paused. No cartridge is loaded until you run `varve library resume`.',
  ].filter((line) => line !== false);
}

/** Only then is there a green tick. */
export function survivesAll({ protection }: Status): boolean {
  return protection.survives_disk_loss && protection.survives_cartridge_loss && protection.survives_library_loss;
}
