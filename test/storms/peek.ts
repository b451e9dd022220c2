// Reads by those who may not recall. Each is answered at once, with the right bytes or with EPERM.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { programOf } from '../../fs/posix/programs.js';
import type { Vfs } from '../../fs/vfs.js';
import { footprint } from '../../hsm/cache/files.js';
import type { FileSystem } from '../support/inside.js';
import { isFile, type Model } from '../sim/model.js';
import { CALLER, nodeAt } from '../sim/observe.js';
import type { Random } from '../sim/random.js';

export const REFUSED = { uid: 7, pid: 0, kind: 'process' } as const;
/** This process stands for `file`. */
export const HEAD_ONLY = { uid: 8, pid: process.pid, kind: 'process' } as const;

export const RECALL_RULES = {
  refusedUsers: new Set<number>([REFUSED.uid]),
  refusedPrograms: new Set<string>(),
  headOnlyPrograms: new Set([programOf(process.pid)!]),
};

/** Returns what happened, if it was more than a read from the cache. */
export function peek(vfs: Vfs, model: Model, random: Random): string[] {
  const files = [...model.paths()].filter(([, id]) => isFile(model.get(id)));
  if (files.length === 0 || vfs.fs.hsm.journal.failed) return [];
  const [path, id] = random.pick(files);
  const handle = vfs.open(nodeAt(vfs, vfs.root, path), constants.O_RDONLY | constants.O_NOATIME, CALLER);
  const into = Buffer.alloc(random.pick([1000, 100_000]));
  const wanted = model.get(id).bytes.subarray(0, into.length);
  try {
    const { cold } = handle;
    try {
      assert.equal(handle.read(0, into, undefined, REFUSED), wanted.length, 'A refused read was short, or waited.');
      assert(into.subarray(0, wanted.length).equals(wanted), 'A head has the wrong bytes.');
      return cold ? ['read a head'] : [];
    } catch (error) {
      if (codeOf(error) !== 'EPERM') throw error;
    }
    const count = handle.read(0, into, () => AbortSignal.abort(), HEAD_ONLY);
    if (typeof count !== 'number') {
      count.catch(() => undefined);
      return ['refused'];
    }
    assert(count > 0 && into.subarray(0, count).equals(wanted.subarray(0, count)), 'A short read has the wrong bytes.');
    return ['short read'];
  } finally {
    handle.close();
  }
}

export function assertHeadsAddUp({ hsm, options }: FileSystem): void {
  const bytes = hsm.slices.headed(0, -1).reduce((sum, [, length]) => sum + footprint(length), 0);
  assert.equal(hsm.heads.bytes, bytes, 'The account of heads is wrong.');
  assert(bytes <= options.limitBytes / 4, 'Heads take more than their share.');
}
