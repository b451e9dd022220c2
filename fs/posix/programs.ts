// The name of the program that makes a request.
import { readFileSync } from 'node:fs';

/** The kernel keeps this much of a name. */
const NAME_BYTES = 15;

/**
 * As `ps -e` shows it, or undefined for a process that cannot be seen. Only `status` and `comm` are read: `cmdline`,
 * `exe` and `stat` take locks that the process may hold while it waits for this daemon, in a page fault or in exec.
 */
export function programOf(pid: number): string | undefined {
  try {
    // A request names a thread, which can have a name of its own.
    const [, leader] = /^Tgid:\s*(\d+)$/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1')) ?? [];
    return leader && readFileSync(`/proc/${leader}/comm`, 'utf8').slice(0, -1);
  } catch {
    return undefined;
  }
}

/** What `programOf` gives for a program of this name. */
export function shortName(name: string): string {
  return Buffer.from(name).toString('utf8', 0, NAME_BYTES);
}
