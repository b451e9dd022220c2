// A thread that packs and unpacks segments. It reads log files, and writes nothing.
import { closeSync, openSync, readSync } from 'node:fs';
import { serveTasks, type Parcel } from '../../../base/workers.js';
import { checksum } from '../../checksum.js';
import { pack, unpack, type Packed, type Unpacked } from './chunks.js';
import type { CoderTask, Fetch, Unread } from './coders.js';

/** Returns the slices that could not be read, or are not what they should be. The daemon finds out why. */
function fetchAll(room: ArrayBuffer, fetches: readonly Fetch[]): number[] {
  let open: { path: string; fd: number } | undefined;
  const close = (): void => {
    if (open) closeSync(open.fd);
    open = undefined;
  };
  const arrives = ({ path, offset, start, length, crc }: Fetch): boolean => {
    const into = Buffer.from(room, start, length);
    try {
      if (open?.path !== path) close();
      open ??= { path, fd: openSync(path, 'r') };
      return readSync(open.fd, into, 0, length, offset) === length && checksum(into) === crc;
    } catch {
      return false;
    }
  };
  const unread = fetches.filter((fetch) => !arrives(fetch)).map(({ id }) => id);
  close();
  return unread;
}

serveTasks(async (task: CoderTask): Promise<Parcel<Packed | Unread | Unpacked>> => {
  if (task.kind === 'unpack') {
    const unpacked = await unpack(task);
    return [unpacked, [unpacked.body.buffer as ArrayBuffer, unpacked.plain, unpacked.sums]];
  }
  const unread = fetchAll(task.room, task.fetches);
  return [unread.length > 0 ? { unread } : await pack(task), [task.room]];
});
