// Runs the reader of an untrusted archive as a process of its own, and ends it when it takes more than it may.
import { spawn } from 'node:child_process';
import { mkdir, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { sleep, systemClock } from '../../base/clock.js';
import { Errno, Failure, UsageError } from '../../base/errors.js';
import { formatDuration, formatSize } from '../../base/text/units.js';
import { deferred, unlessAborted } from '../../base/waiting.js';
import { messagesOf, scratchOf, type Order } from './wire.js';

export interface Bounds {
  readonly memoryBytes: number;
  readonly scratchBytes: number;
  /** How long the reader may go without progress. */
  readonly stallMs: number;
}

export type Reader = (order: Order, bounds: Bounds, signal: AbortSignal) => AsyncGenerator<unknown>;

const LOOK_MS = 200;
/** A process that waits for a dead share outlives even SIGKILL. */
const EXIT_WAIT_MS = 5000;

/** `spareBytes` is the room on the catalog's disk, of which the tree itself will need some. */
export function boundsFor(spareBytes: number): Bounds {
  const machineBytes = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return { memoryBytes: Math.min(2 ** 32, machineBytes / 2), scratchBytes: spareBytes / 2, stallMs: 30 * 60_000 };
}

async function bytesIn(directory: string): Promise<number> {
  let bytes = 0;
  for (const name of await readdir(directory, { recursive: true }).catch(() => [])) {
    bytes += (await stat(join(directory, name)).catch(() => undefined))?.size ?? 0;
  }
  return bytes;
}

/** Buffers and SQLite's memory lie outside the heap, so the heap's limit is not enough. */
async function residentBytes(pid: number | undefined): Promise<number> {
  const status = await readFile(`/proc/${pid}/status`, 'latin1').catch(() => '');
  return [...status.matchAll(/^(?:RssAnon|VmSwap):\s*(\d+)/gm)].reduce((sum, [, kib]) => sum + Number(kib) * 1024, 0);
}

/** Resolves with the bound that the reader has passed. Time counts only while `waitedMs` says that it is waited for. */
async function watch(
  pid: number | undefined,
  scratch: string,
  { memoryBytes, scratchBytes, stallMs }: Bounds,
  waitedMs: () => number,
  signal: AbortSignal,
): Promise<Failure> {
  // If the machine runs out of memory all the same, the kernel takes the reader and leaves the daemon.
  await writeFile(`/proc/${pid}/oom_score_adj`, '1000').catch(() => undefined);
  for (; ; await sleep(systemClock, LOOK_MS, signal)) {
    if ((await residentBytes(pid)) > memoryBytes) return tooMuchMemory(memoryBytes);
    if (waitedMs() > stallMs)
      return new Failure(`Reading the archive made no progress for ${formatDuration(stallMs)}.`);
    if ((await bytesIn(scratch)) <= scratchBytes) continue;
    const room = `${formatSize(scratchBytes)} in ${scratch}, which is half of what that disk has to spare`;
    return new Errno('ENOSPC', `The metadata of that archive needs more than ${room}.`);
  }
}

function tooMuchMemory(memoryBytes: number): Failure {
  return new Failure(`Reading the archive needs more than ${formatSize(memoryBytes)} of memory, which is the limit.`);
}

export async function* readInChild(
  order: Order,
  bounds: Bounds,
  signal: AbortSignal,
  main = fileURLToPath(new URL('reader-main.js', import.meta.url)),
): AsyncGenerator<unknown> {
  const scratch = scratchOf(order.store);
  await rm(scratch, { recursive: true, force: true });
  await mkdir(scratch, { mode: 0o700 });
  const heap = `--max-old-space-size=${Math.ceil((0.75 * bounds.memoryBytes) / 2 ** 20)}`;
  const child = spawn(process.execPath, [heap, main, JSON.stringify(order)], {
    cwd: scratch,
    stdio: ['pipe', 'ignore', 'pipe', 'pipe'],
  });
  const ended = deferred<string>();
  let lastWords = '';
  child.stderr?.on('data', (bytes: Buffer) => (lastWords = (lastWords + bytes.toString()).slice(0, 8192)));
  child.on('error', ({ message }) => ended.resolve(message));
  child.on('close', (code, killer) => ended.resolve(killer ?? `exit code ${code}`));

  const stop = new AbortController();
  const passOn = (): void => stop.abort(signal.reason);
  signal.addEventListener('abort', passOn);
  let waitingSinceMs: number | undefined;
  const waitedMs = (): number => (waitingSinceMs === undefined ? 0 : performance.now() - waitingSinceMs);
  const breach = (reason: unknown): void => stop.abort(reason);
  watch(child.pid, scratch, bounds, waitedMs, stop.signal).then(breach, breach);
  try {
    signal.throwIfAborted();
    for (const messages = messagesOf(child.stdio[3] as Readable); ; await systemClock.breathe()) {
      waitingSinceMs = performance.now();
      const next = await unlessAborted(messages.next(), stop.signal);
      if (next.done) break;
      waitingSinceMs = undefined;
      const message = next.value;
      if ('error' in message) throw new (message.usage ? UsageError : Failure)(message.error);
      yield* message.items;
    }
    const how = await unlessAborted(ended.promise, stop.signal);
    if (lastWords.includes('out of memory')) throw tooMuchMemory(bounds.memoryBytes);
    const cause = /^\w*Error: .*/m.exec(lastWords)?.[0] ?? '';
    throw new Failure(`The process that read the archive ended before its work did (${how}). ${cause}`.trim());
  } finally {
    signal.removeEventListener('abort', passOn);
    stop.abort();
    child.kill('SIGKILL');
    for (const stream of child.stdio) stream?.destroy();
    const cancel = systemClock.after(EXIT_WAIT_MS, () => ended.resolve(''));
    await ended.promise.finally(cancel);
    await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
  }
}
