// Turns user ids into names for display.
import { spawnSync } from 'node:child_process';

const names = new Map<number, string>();

/** The number itself if the system knows no such user. */
export function userName(uid: number): string {
  if (!names.has(uid)) {
    const { stdout } = spawnSync('getent', ['passwd', String(uid)], { encoding: 'utf8' });
    names.set(uid, stdout?.split(':')[0] || String(uid));
  }
  return names.get(uid)!;
}
