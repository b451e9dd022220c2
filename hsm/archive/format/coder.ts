// A thread that packs and unpacks segments. It reads log files, and writes nothing.
import { serveTasks, type Parcel } from '../../../base/workers.js';
import { BulkReader } from '../../../devices/disk/bulk-reader.js';
import { checksum } from '../../checksum.js';
import { pack, unpack, type Packed, type Unpacked } from './chunks.js';
import type { CoderTask, Fetch, Unread } from './coders.js';

/** Returns the slices that could not be read, or are not what they should be. The daemon finds out why. */
function fetchAll(room: ArrayBuffer, fetches: readonly Fetch[]): number[] {
  let open: { path: string; reader: BulkReader } | undefined;
  const close = (): void => {
    open?.reader.close();
    open = undefined;
  };
  function* following(index: number): Generator<Fetch> {
    for (let next = fetches[++index]; next && next.path === open?.path; next = fetches[++index]) yield next;
  }
  const arrives = ({ path, offset, start, length, crc }: Fetch, index: number): boolean => {
    const into = Buffer.from(room, start, length);
    try {
      if (open?.path !== path) close();
      open ??= { path, reader: new BulkReader(path) };
      return open.reader.read(into, offset, () => following(index)) && checksum(into) === crc;
    } catch {
      return false;
    }
  };
  const unread = fetches.filter((fetch, index) => !arrives(fetch, index)).map(({ id }) => id);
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
