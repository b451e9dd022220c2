// Ties the users' socket to the mount: only one who can reach the mount's root learns how to call the daemon.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Clock } from '../../base/clock.js';
import type { Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../../fs/file-system.js';
import { keyOf, type Node } from '../../fs/node.js';
import type { Caller } from '../../fs/tree.js';
import { Vfs } from '../../fs/vfs.js';
import { PASS_ATTRIBUTE, type Pass } from '../control/protocol.js';

/** A key holds for the period in which it was given out, and for the next. */
const PERIOD_US = 60e6;
/** Some releases of Node pad an abstract name with NULs and some do not, so it fills the whole address. */
const NAME_BYTES = 107;

export class Passes {
  /** Nobody can take it first, as it is new for each mount and is told to nobody before it is bound. */
  readonly socket = `varve-${randomBytes(NAME_BYTES).toString('hex')}`.slice(0, NAME_BYTES);
  readonly #secret = randomBytes(32);

  constructor(private readonly clock: Clock) {}

  issue(uid: number): Pass {
    return { socket: this.socket, greeting: this.greeting(uid), key: this.#key(uid, 0) };
  }

  greeting(uid: number): string {
    return this.#sign(`greeting ${uid}`);
  }

  /** `uid` comes from the socket, so a key is of no use to any other user. */
  honours(uid: number, key = ''): boolean {
    const shown = Buffer.from(key);
    return [0, 1]
      .map((age) => Buffer.from(this.#key(uid, age)))
      .some((valid) => valid.length === shown.length && timingSafeEqual(valid, shown));
  }

  #key(uid: number, age: number): string {
    return this.#sign(`key ${uid} ${Math.floor(this.clock.monotonicUs() / PERIOD_US) - age}`);
  }

  #sign(text: string): string {
    return createHmac('sha256', this.#secret).update(text).digest('hex');
  }
}

/** A shared mount, whose root gives each user their own pass. */
export class VfsWithPasses extends Vfs {
  constructor(
    fs: FileSystem,
    private readonly passes: Passes,
  ) {
    super(fs, true);
  }

  override getXattr(node: Node, name: Bytes, caller: Caller): Buffer | undefined {
    const wantsPass = name === PASS_ATTRIBUTE && keyOf(node) === keyOf(this.root);
    return wantsPass ? Buffer.from(JSON.stringify(this.passes.issue(caller.uid))) : super.getXattr(node, name, caller);
  }
}
