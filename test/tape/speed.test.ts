// A large job through the real mover and archive writer, with LTO-9's timing on a virtual clock. VARVE_TAPE_GB sets its
// size. The default is just over what one turn of the writer takes on other media.
import { constants } from 'node:fs';
import { expect, it } from 'vitest';
import { VirtualClock } from '../../base/virtual-clock.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { openScsiLibrary } from '../../devices/scsi/library/library.js';
import { Mover, type PlacedLoad } from '../../fs/tiering/mover.js';
import type { TreeNode } from '../../fs/node.js';
import { extentsOf } from '../../fs/view.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { makeFileSystem, ROOT } from '../support/file-system.js';
import { LTO9 } from '../support/scsi/reel.js';
import { TapeRoom } from '../support/scsi/tape-room.js';
import { SparseDirectory } from '../support/sparse.js';

const FULL_JOB_BYTES = 100e9;
const JOB_BYTES = Number(process.env.VARVE_TAPE_GB ?? 1.1) * 1e9;
const FILE_BYTES = 100e6;
const CHUNK = Buffer.alloc(2 ** 20);

it("with LTO-9's timing, flushes cost under 5% of a 100 GB job", { timeout: 0 }, async () => {
  const clock = new VirtualClock(1.7e15);
  const room = new TapeRoom({ clock, drives: 1, capacityBytes: 18e12, reserveBytes: 1e9 });
  const { wear } = room.drives[0];
  // Reading back would double the job's time, and so halve the share of its flushes.
  const opening = { bus: room.bus(), serial: room.serial, pool: 'main', clock, settings: { read_back: false } };
  const library = await openScsiLibrary({ ...opening, directory: new MemoryDirectory() });
  const { fs, vfs } = await makeFileSystem({
    clock,
    devices: [{ library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600, clock }) }],
    directory: new SparseDirectory('cache'),
    limitBytes: 2 * JOB_BYTES,
    segmentBytes: 16 * 2 ** 20,
    compress: false,
  });

  const loads: PlacedLoad[] = [];
  for (let bytes = 0; bytes < JOB_BYTES; bytes += FILE_BYTES) {
    const handle = vfs.create(vfs.root, String(bytes), 0o644, constants.O_WRONLY, ROOT);
    for (let at = 0; at < FILE_BYTES; at += CHUNK.length) {
      // A run of zeros might be stored as a hole.
      const chunk = CHUNK.fill(1, 0, 1).subarray(0, FILE_BYTES - at);
      await handle.write(at, chunk, { uid: 0, dropSetId: false });
    }
    handle.close();
    const { tree, ino } = handle.node as TreeNode;
    const slices = [...extentsOf(tree.view, tree.view.inode(ino)!)].map(({ slice }) => slice);
    loads.push({ ino, slices, sizeBytes: FILE_BYTES, neighbourhood: 0 });
    await clock.advance(100);
  }
  async function* job() {
    yield* loads;
  }

  const startUs = clock.monotonicUs();
  await clock.run(new Mover(fs, {}).archive(job(), undefined));
  const seconds = (clock.monotonicUs() - startUs) / 1e6;
  if (process.env.VARVE_TAPE_GB) console.log({ seconds, ...wear });
  expect(wear.bytesWritten).toBeGreaterThan(JOB_BYTES);
  expect([fs.hsm.files.unarchivedBytes, wear.backHitches, room.violations]).toEqual([0, 0, []]);
  // A smaller job has the whole allowance, since the last flushes are the same whatever its size.
  expect(wear.flushSeconds).toBeLessThan(0.05 * (seconds + (FULL_JOB_BYTES - JOB_BYTES) / LTO9.bytesPerSecond));
});
