import type { Vfs } from '../../../fs/vfs.js';
import type { Nodes } from './nodes.js';
import type { OPCODES, Reply, Request } from './wire.js';

/** Writes a reply's payload, once a wait is over. */
export type Finish = (reply: Reply) => void;

/**
 * Reads its request and either writes the payload at once, or returns a promise. It must not touch `reply` after
 * returning, nor `request` for anything but its header.
 */
export type Handler = (request: Request, reply: Reply) => void | Promise<Finish | void>;
export type Handlers = Partial<Record<keyof typeof OPCODES, Handler>>;

export interface Context {
  readonly vfs: Vfs;
  readonly nodes: Nodes;
  /** Aborted if the request's process is told to end. */
  signalOf(request: Request): AbortSignal;
  /** Whether no other process seems to be using the mount. */
  isAlone(): boolean;
  /** Resolves when the kernel has dropped its pages of a range. */
  dropPages(nodeid: number, offset: number, length: number): Promise<void>;
}
