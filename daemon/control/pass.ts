// Asks a mount how an ordinary user can call its daemon.
import { sys } from '../../base/libc.js';
import { toBuffer, type Bytes } from '../../base/text/names.js';
import { PASS_ATTRIBUTE, type Pass } from './protocol.js';

/** Undefined if none of these roots of one mount can be reached, or the mount gives no passes. */
export function readPass(roots: readonly Bytes[]): Pass | undefined {
  const value = Buffer.alloc(1024);
  for (const root of roots) {
    const length = Number(sys.getxattr(toBuffer(`${root}\0`), PASS_ATTRIBUTE, value, value.length));
    if (length > 0) return JSON.parse(value.toString('latin1', 0, length)) as Pass;
  }
  return undefined;
}
