// What a handler of FUSE requests is, and what it may use.
import type { Link } from '../../../fs/tables/entries.js';
import type { Bytes } from '../../../base/text/names.js';
import type { Vfs } from '../../../fs/vfs.js';
import type { Feature } from './init.js';
import type { Nodes } from './nodes.js';
import type { Range, Reads } from './reads.js';
import type { Finish, OPCODES, Reply, Request } from './wire.js';

/**
 * Reads its request and either writes the payload at once, or returns a promise. It must not touch `reply` after
 * returning, nor `request` for anything but its header.
 */
export type Handler = (request: Request, reply: Reply) => void | Promise<Finish | void>;
export type Handlers = Partial<Record<keyof typeof OPCODES, Handler>>;

/** Tells the kernel that something it has cached is wrong. */
export interface Notifier {
  /** Attributes and ACLs. It takes no lock that a request may hold, so it is done when it returns. */
  dropAttributes(nodeid: number): void;
  /** Also drops the attributes. It writes dirty pages back first, and waits for those that are locked. */
  dropPages(nodeid: number, range: Range): Promise<void>;
  /** It waits for the directory's lock. */
  dropName(link: Link): Promise<void>;
  /** Makes the kernel ask for the sizes of these files now, as far as that can be done soon. */
  askForSizes(paths: readonly Bytes[]): Promise<void>;
}

export interface Context {
  readonly vfs: Vfs;
  readonly nodes: Nodes;
  readonly reads: Reads;
  readonly pageBytes: number;
  /** The open files that the kernel made without a name for its own use, as an overlay does to copy a file up. */
  readonly copiesUp: Set<number>;
  /** Aborted if the request's process is told to end. */
  signalOf(request: Request): AbortSignal;
  /** The same, and also aborted once the process is gone, as it may be while the kernel reads ahead for it. */
  watchReader(request: Request): AbortSignal;
  /** Whether no other process seems to be using the mount. */
  isAlone(): boolean;
  readonly kernel: Notifier;
  /** Whether the kernel agreed to a feature. */
  has(feature: Feature): boolean;
}
