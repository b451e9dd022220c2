// Turns user ids into names for display.
import { spawnSync } from 'node:child_process';

const names = new Map<number, string>();

/** The number itself if the system knows no such user. */
export function userName(uid: number): string {
  let name = names.get(uid);
  if (name === undefined) {
    const { stdout } = spawnSync('getent', ['passwd', String(uid)], { encoding: 'utf8' });
    names.set(uid, (name = stdout?.split(':')[0] || String(uid)));
  }
  return name;
}
