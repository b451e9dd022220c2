// Connects the operations to fuse-native 2.2.6, whose internals this relies on.
import { createRequire } from 'node:module';
import { must } from '../../../base/assert.js';
import { Failure, messageOf, UsageError } from '../../../base/errors.js';
import { withLibrary } from '../../../base/libc.js';
import type { Vfs } from '../../../fs/vfs.js';
import { deferred } from '../../../base/waiting.js';
import { behaviourOf, errnoOf, flagsForLibfuse, type Driver, type MountOptions } from '../driver.js';
import { mountAt } from '../mount-table.js';
import { operationsOn, type Answer, type Operation } from './operations.js';

type Signal = (result: number, ...extra: unknown[]) => void;
type RawHandler = (state: Buffer, opcode: number, ...args: unknown[]) => void;

interface Fuse {
  [operation: `_op_${string}`]: (signal: Signal, ...args: never[]) => void;
  _handlers: RawHandler[];
  _fuseOptions(): string;
  mount(done: (error?: Error | null) => void): void;
}
type FuseClass = new (mountpoint: string, implemented: object, options: { timeout: false }) => Fuse;

const UTIMENS = { opcode: 12, atimeAt: 104, mtimeAt: 112 };
const TEXT_LIMIT_BYTES = 1023;
/** The library does not say when it is unmounted. */
const WATCH_MS = 200;

// The package brings its own libfuse 2, but its addon looks for one only among the system's libraries.
function load(): FuseClass {
  try {
    const require = createRequire(createRequire(import.meta.url).resolve('fuse-native'));
    const { lib } = require('fuse-shared-library') as { lib: string };
    return withLibrary(lib, () => require('./index.js') as FuseClass);
  } catch (error) {
    throw new Failure(
      `The fuse-native package cannot be loaded here (${messageOf(error).split('\n')[0]}). Use --driver kernel.`,
    );
  }
}

// It cannot invalidate the kernel's caches, so names and attributes are not cached.
function optionText({ source, readOnly, flags }: MountOptions): string {
  const fixed = 'big_writes,use_ino,hard_remove,default_permissions,atomic_o_trunc,attr_timeout=0,entry_timeout=0';
  return `-o${[fixed, 'max_background=4096', 'subtype=varve', `fsname=${source}`, readOnly ? 'ro' : 'rw', ...flagsForLibfuse(flags)].join()}`;
}

/** The addon lends out buffers, and must be handed each one back. */
function lentBuffer(name: string, args: readonly unknown[]): unknown[] {
  const lent = args.find((arg) => Buffer.isBuffer(arg))?.buffer;
  return lent ? [...(name === 'read' || name === 'write' ? [0] : []), lent] : [];
}

export async function mountNative(vfs: Vfs, options: MountOptions): Promise<Driver> {
  const { mountpoint } = options;
  const { log, clock } = vfs.fs.options;
  if ([optionText(options), mountpoint].some((text) => Buffer.byteLength(text) > TEXT_LIMIT_BYTES)) {
    throw new UsageError(
      'The path of the store or of the mount point is too long for fuse-native. Use --driver kernel.',
    );
  }
  vfs.behaviour = behaviourOf(options);
  const { recallRules: rules } = vfs.fs.options;
  if (rules && rules.refusedUsers.size + rules.refusedPrograms.size > 0) {
    log.warn('fuse-native does not say who reads, so [recalls] in varve.toml refuses nobody; use --driver kernel');
  }
  const { operations, closeAll } = operationsOn(vfs);
  const fuse = new (load())(mountpoint, operations, { timeout: false });
  fuse._fuseOptions = () => optionText(options);

  let closed = false;
  const answer = async (operation: Operation, args: never[]): Promise<Answer> => {
    try {
      if (closed) throw new Failure('The store is closed.');
      const { journal } = vfs.fs.hsm;
      const before = journal.lastRecordUs;
      const answered = await operation(...args);
      if (vfs.behaviour.synchronous && journal.lastRecordUs !== before) await journal.sync();
      return answered;
    } catch (error) {
      return [-errnoOf(error, log)];
    }
  };
  for (const [name, operation] of Object.entries(operations)) {
    fuse[`_op_${name}`] = (signal, ...args) =>
      void answer(operation, args).then((answered) => {
        const [result, ...extra] = answered ?? [0];
        signal(result, ...extra, ...lentBuffer(name, args));
      });
  }
  // The addon passes the access time twice. Both times are in the state of the thread that calls.
  const utimens = must(fuse._handlers[UTIMENS.opcode], 'fuse-native handles utimens');
  fuse._handlers[UTIMENS.opcode] = (state, opcode, path) =>
    utimens(state, opcode, path, ...[UTIMENS.atimeAt, UTIMENS.mtimeAt].map((at) => Number(state.readBigInt64LE(at))));

  await new Promise<void>((resolve, reject) =>
    fuse.mount((error) => (error ? reject(new Failure(`Cannot mount on ${mountpoint}: ${error.message}`)) : resolve())),
  );
  const device = mountAt(mountpoint)?.device;
  const ended = deferred();
  const watch = (): void => {
    if (!closed && mountAt(mountpoint)?.device === device) clock.after(WATCH_MS, watch);
    else ended.resolve();
  };
  watch();
  return {
    ended: ended.promise,
    close() {
      closed = true;
      closeAll();
    },
  };
}
