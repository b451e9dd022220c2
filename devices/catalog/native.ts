// The parts of SQLite's C interface that better-sqlite3 hides, reached through koffi.
import type { Database } from 'better-sqlite3';
import koffi from 'koffi';

export const SQLITE = { ok: 0, ioError: 10, corrupt: 11 } as const;
const FILE_CONTROL = { filePointer: 7, journalPointer: 28, reserveBytes: 38 } as const;
const NO_CHECKPOINT_ON_CLOSE = 1006;
const TRANSACTION_WRITE = 2;
/** Places in `sqlite3_api_routines` and `sqlite3_io_methods`. SQLite only ever appends to either. */
const ROUTINE = { fileControl: 127, dbConfig: 163, transactionState: 252 } as const;
const METHOD = { read: 2, write: 3, count: 19 } as const;
const POINTER_BYTES = koffi.sizeof('void *');

/** Memory of C's. It is only ever passed on. */
export type Address = number | bigint;
/** Reads or writes `length` bytes of a file, and returns one of SQLite's result codes. */
export type Transfer = (memory: Address, length: number, offset: number) => number;
export interface Transfers {
  readonly read: Transfer;
  readonly write: Transfer;
}
type Method = (file: Address, memory: Address, length: number, offset: number) => number;

const libc = koffi.load(null);
const dladdr = libc.func('int dladdr(void *, void *)') as (symbol: bigint, info: bigint) => number;
export const copyMemory = libc.func('void memcpy(uintptr_t, uintptr_t, size_t)') as (
  to: Address,
  from: Address,
  length: number,
) => void;
const methodType = koffi.proto('int', ['uintptr_t', 'uintptr_t', 'int', 'int64_t']);
const scratch = koffi.alloc('void *', 4) as bigint;

function pointerAt(table: bigint, index = 0): bigint {
  return (koffi.decode(table, index * POINTER_BYTES, 'void *') as bigint | null) ?? 0n;
}

function routinesAt(table: bigint) {
  const routine = <Args extends unknown[]>(index: number, parameters: string[]) =>
    koffi.decode(pointerAt(table, index), koffi.proto('int', parameters)) as (...args: Args) => number;
  return {
    fileControl: routine<[bigint, string, number, bigint]>(ROUTINE.fileControl, ['void *', 'str', 'int', 'void *']),
    dbConfig: routine<[bigint, number, number, null]>(ROUTINE.dbConfig, ['void *', 'int', 'int', 'void *']),
    transactionState: routine<[bigint, null]>(ROUTINE.transactionState, ['void *', 'void *']),
  };
}

// SQLite hands an extension the connection and its table of routines. A koffi callback is an exported symbol of
// koffi's own library, so it can be loaded as an extension. That is undocumented, and one reason why koffi is pinned.
let routines: ReturnType<typeof routinesAt> | undefined;
let lastHandle = 0n;
const entry = koffi.register(
  (handle: bigint, _error: unknown, table: bigint) => {
    routines ??= routinesAt(table);
    lastHandle = handle;
    return SQLITE.ok;
  },
  koffi.pointer(koffi.proto('int', ['void *', 'void *', 'void *'])),
);

function enter(db: Database): { handle: bigint; api: ReturnType<typeof routinesAt> } {
  if (dladdr(entry, scratch) !== 0 && pointerAt(scratch, 3) === entry) {
    const [library, symbol] = [0, 2].map((field) => koffi.decode(pointerAt(scratch, field), 'char', -1) as string);
    (db.loadExtension as (library: string, symbol: string) => void)(library as string, symbol as string);
  }
  if (!routines) throw new Error('This build of koffi exports no callbacks, so the catalog cannot be checked.');
  return { handle: lastHandle, api: routines };
}

const intercepted = new Map<Address, Partial<Transfers>>();

// koffi turns an exception into 0, which SQLite would take for success.
function relay(direction: keyof Transfers): bigint {
  const method: Method = (file, memory, length, offset) => {
    try {
      return intercepted.get(file)?.[direction]?.(memory, length, offset) ?? SQLITE.ioError;
    } catch {
      return SQLITE.ioError;
    }
  };
  return koffi.register(method, koffi.pointer(methodType));
}

const relays = { read: relay('read'), write: relay('write') };
const ownMethods = new Map<bigint, Record<keyof Transfers, Method>>();
const relayingTables = new Map<string, bigint>();

function methodsAt(table: bigint): Record<keyof Transfers, Method> {
  const method = (index: number): Method => koffi.decode(pointerAt(table, index), methodType) as Method;
  const methods = ownMethods.get(table) ?? { read: method(METHOD.read), write: method(METHOD.write) };
  ownMethods.set(table, methods);
  return methods;
}

/** A copy of a table of methods, in which some transfers come here. */
function relaying(table: bigint, directions: readonly (keyof Transfers)[]): bigint {
  const key = [table, ...directions].join();
  let copy = relayingTables.get(key);
  if (!copy) {
    relayingTables.set(key, (copy = koffi.alloc('void *', METHOD.count) as bigint));
    copyMemory(copy, table, METHOD.count * POINTER_BYTES);
    for (const direction of directions)
      koffi.encode(copy, METHOD[direction] * POINTER_BYTES, 'void *', relays[direction]);
  }
  return copy;
}

/** A file that a connection has open. Opening and closing it a second time would drop the process's locks on it. */
export interface NativeFile extends Transfers {
  /** From now on SQLite's reads and writes go to `transfers`. */
  intercept(transfers: Partial<Transfers>): void;
}

/** One connection. Nothing of it may be used once that is closed. */
export class NativeConnection {
  readonly #handle: bigint;
  readonly #api: ReturnType<typeof routinesAt>;
  readonly #files: Address[] = [];

  constructor(readonly db: Database) {
    ({ handle: this.#handle, api: this.#api } = enter(db));
  }

  get hasChanges(): boolean {
    return this.#api.transactionState(this.#handle, null) === TRANSACTION_WRITE;
  }

  /** Whether closing moves the write-ahead log into the database and deletes it. */
  mergeOnClose(merge: boolean): void {
    this.#api.dbConfig(this.#handle, NO_CHECKPOINT_ON_CLOSE, Number(!merge), null);
  }

  /** Takes effect in a database that is still empty, and in copies made by VACUUM. */
  reserveInEachPage(bytes: number): void {
    koffi.encode(scratch, 'int', bytes);
    this.#api.fileControl(this.#handle, 'main', FILE_CONTROL.reserveBytes, scratch);
  }

  /** The write-ahead log is open only once something has been read. */
  file(which: 'database' | 'wal'): NativeFile | undefined {
    const control = which === 'wal' ? FILE_CONTROL.journalPointer : FILE_CONTROL.filePointer;
    if (this.#api.fileControl(this.#handle, 'main', control, scratch) !== SQLITE.ok) return undefined;
    const pointer = pointerAt(scratch);
    const table = pointer && pointerAt(pointer);
    if (!table) return undefined;
    const { read, write } = methodsAt(table);
    const file = pointer <= Number.MAX_SAFE_INTEGER ? Number(pointer) : pointer;
    return {
      read: (memory, length, offset) => read(file, memory, length, offset),
      write: (memory, length, offset) => write(file, memory, length, offset),
      intercept: (transfers) => {
        intercepted.set(file, transfers);
        this.#files.push(file);
        koffi.encode(pointer, 'void *', relaying(table, Object.keys(transfers) as (keyof Transfers)[]));
      },
    };
  }

  close(): void {
    this.db.close();
    for (const file of this.#files.splice(0)) intercepted.delete(file);
  }
}
