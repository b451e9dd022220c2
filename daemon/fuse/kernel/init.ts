// What this driver asks of the kernel at INIT. Each feature hands it the duty that is noted beside it.
import { Errno } from '../../../base/errors.js';
import { initOut } from './replies.js';
import { initIn, initInExtension } from './requests.js';
import { MAX_TRANSFER_BYTES, type Reply, type Request } from './wire.js';

/** The bit of each. Asynchronous direct I/O is left out: a process that waits for it cannot be killed. */
const FEATURES = {
  /** Read-ahead comes without a process that could be interrupted, so its reader is watched. */
  asyncRead: 0,
  /** OPEN truncates, and clears privileges as a truncation does. */
  atomicTruncate: 3,
  /** LOOKUP is asked for `.` and `..`, of nodes that the kernel has forgotten, and generations must tell files apart. */
  exportable: 4,
  bigWrites: 5,
  /** The umask is ours to apply, unless the directory has a default ACL. */
  noUmask: 6,
  /** Each entry that is listed counts as a lookup. */
  readdirplus: 13,
  parallelDirectoryOps: 18,
  /** The kernel enforces ACLs. Inheriting them and keeping the mode in step is ours. */
  acls: 20,
  /** Requests are counted in pages, whose size differs between machines. */
  maxPages: 22,
  /** A link's target never changes. */
  cacheSymlinks: 23,
  /** Set-id bits and capabilities are ours to clear, and the kernel must be told when a write has done so. */
  handleKillPrivileges: 28,
  /** SETXATTR is longer, and says when setting an ACL clears set-group-id. */
  longSetxattr: 29,
  /** A second word of features follows. */
  moreFeatures: 30,
  /** A file that is read past the page cache can still be mapped. */
  mapDirect: 36,
} as const;
export type Feature = keyof typeof FEATURES;

const PROTOCOL = { major: 7, minor: 39, oldestMinor: 23 };
/** The default of 12 would let a few waits for tape hold up all read-ahead. */
const BACKGROUND_REQUESTS = 4096;
const TIME_GRANULARITY_NS = 1;

/** A kernel without `maxPages` asks for up to this many. */
const DEFAULT_PAGES = 32;

export function largestRead(pageBytes: number): number {
  return Math.max(MAX_TRANSFER_BYTES, DEFAULT_PAGES * pageBytes);
}

/** Answers INIT, and returns the features that both sides have. */
export function negotiate(request: Request, reply: Reply, pageBytes: number): Set<Feature> {
  const { major, minor, maxReadahead, flags: low } = initIn(request);
  if (major !== PROTOCOL.major || minor < PROTOCOL.oldestMinor) {
    throw new Errno('EPROTO', `This kernel speaks FUSE ${major}.${minor}. Try --driver fuse-native.`);
  }
  const high = low & (1 << FEATURES.moreFeatures) ? initInExtension(request).flags2 : 0;
  const isOffered = (bit: number): boolean => ((bit < 32 ? low : high) & (1 << (bit % 32))) !== 0;
  const agreed = (Object.keys(FEATURES) as Feature[]).filter((feature) => isOffered(FEATURES[feature]));
  const bits = agreed.reduce((sum, feature) => sum + 2 ** FEATURES[feature], 0);
  initOut(reply, {
    major: PROTOCOL.major,
    minor: PROTOCOL.minor,
    maxReadahead,
    flags: bits % 2 ** 32,
    maxBackground: BACKGROUND_REQUESTS,
    congestionThreshold: BACKGROUND_REQUESTS,
    maxWrite: MAX_TRANSFER_BYTES,
    timeGran: TIME_GRANULARITY_NS,
    maxPages: Math.max(1, MAX_TRANSFER_BYTES / pageBytes),
    flags2: Math.floor(bits / 2 ** 32),
  });
  return new Set(agreed);
}
