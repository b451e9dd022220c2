// Keeps systemd informed of the daemon's state.
import { closeSync } from 'node:fs';
import { sys } from '../base/libc.js';

const [AF_UNIX, SOCK_DGRAM_CLOEXEC, MSG_DONTWAIT] = [1, 0o2000002, 0x40];

/** Tells systemd of a change of state, as sd_notify(3) does. Does nothing outside a unit that listens. */
export function notifySystemd(state: 'READY=1' | 'STOPPING=1' | `EXTEND_TIMEOUT_USEC=${number}`): void {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return;
  // A leading @ stands for the abstract namespace.
  const address = Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(path.replace(/^@/, '\0'))]);
  const fd = sys.socket(AF_UNIX, SOCK_DGRAM_CLOEXEC, 0);
  if (fd < 0) return;
  sys.sendto(fd, Buffer.from(state), state.length, MSG_DONTWAIT, address, address.length);
  closeSync(fd);
}
