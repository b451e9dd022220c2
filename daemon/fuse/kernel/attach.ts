// Makes the mount, and gets the descriptor on which the kernel sends its requests.
import { spawnSync } from 'node:child_process';
import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { firstOf, itemAt } from '../../../base/assert.js';
import { codeOf, Failure } from '../../../base/errors.js';
import { addressOf, lastError, sys } from '../../../base/libc.js';
import { ownGid, ownUid } from '../../../base/own-ids.js';
import { flagsForLibfuse, type MountOptions } from '../driver.js';
import { mountBits } from '../mount-bits.js';
import { FILE_SYSTEM_TYPE, mountAt } from '../mount-table.js';

const [AF_UNIX, SOCK_STREAM_CLOEXEC, MSG_CMSG_CLOEXEC, MSG_DONTWAIT, F_SETFL] = [1, 0o2000001, 0x4000_0000, 0x40, 4];

function sharedOptions({ allowOther }: MountOptions): string[] {
  return ['default_permissions', ...(allowOther ? ['allow_other'] : [])];
}

/** Undefined if this process may not mount. */
function mountDirectly(options: MountOptions): number | undefined {
  const fd = openSync('/dev/fuse', constants.O_RDWR);
  const bits = mountBits(options);
  const owner = [`user_id=${ownUid()}`, `group_id=${ownGid()}`];
  const data = [`fd=${fd}`, 'rootmode=40000', ...owner, ...sharedOptions(options)].join();
  if (sys.mount(options.source, Buffer.from(`${options.mountpoint}\0`), FILE_SYSTEM_TYPE, bits, data) === 0) return fd;
  const error = lastError(`Cannot mount on ${options.mountpoint}`);
  closeSync(fd);
  if (codeOf(error) === 'EPERM') return undefined;
  throw new Failure(error.message);
}

// The offsets are those of struct msghdr and struct cmsghdr on 64-bit Linux.
function receiveDescriptor(socket: number): number | undefined {
  const [message, vector, byte, control] = [56, 16, 1, 24].map((size) => Buffer.alloc(4096).subarray(0, size)) as [
    Buffer,
    Buffer,
    Buffer,
    Buffer,
  ];
  vector.writeBigUInt64LE(addressOf(byte), 0);
  vector.writeBigUInt64LE(1n, 8);
  [addressOf(vector), 1n, addressOf(control), 24n].forEach((value, index) =>
    message.writeBigUInt64LE(value, 16 + 8 * index),
  );
  const received = sys.recvmsg(socket, message, MSG_CMSG_CLOEXEC | MSG_DONTWAIT);
  return received > 0 && control.readUInt32LE(0) > 0 ? control.readInt32LE(16) : undefined;
}

function mountThroughHelper(options: MountOptions): number {
  const sockets = new Int32Array(2);
  if (sys.socketpair(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, sockets) !== 0) throw lastError('socketpair');
  try {
    const names = [`fsname=${options.source}`, 'subtype=varve', options.readOnly ? 'ro' : 'rw'];
    const list = [...names, ...flagsForLibfuse(options.flags), ...sharedOptions(options)].join();
    const { error, stderr } = spawnSync('fusermount3', ['-o', list, '--', options.mountpoint], {
      env: { ...process.env, _FUSE_COMMFD: '3' },
      stdio: ['ignore', 'ignore', 'pipe', itemAt(sockets, 1)],
      encoding: 'utf8',
    });
    if (error) throw new Failure('Mounting needs fusermount3. Run: sudo apt-get install fuse3');
    const fd = receiveDescriptor(firstOf(sockets));
    if (fd === undefined) throw new Failure(`Cannot mount on ${options.mountpoint}: ${stderr.trim()}`);
    return fd;
  } finally {
    for (const socket of sockets) closeSync(socket);
  }
}

export function attach(options: MountOptions): number {
  const fd = (ownUid() === 0 ? mountDirectly(options) : undefined) ?? mountThroughHelper(options);
  sys.fcntl(fd, F_SETFL, constants.O_NONBLOCK);
  return fd;
}

/** The kernel reads 128 KiB ahead unless root says otherwise. Returns whether it could be changed. */
export function setReadAhead(mountpoint: string, bytes: number): boolean {
  try {
    writeFileSync(`/sys/class/bdi/${mountAt(mountpoint)?.device}/read_ahead_kb`, String(bytes / 1024));
    return true;
  } catch {
    return false;
  }
}
