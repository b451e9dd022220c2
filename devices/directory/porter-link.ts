// Starts a porter, sends it errands, and gives it up when its share has been silent for too long.
import { spawn, type ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import type { Cancel, Clock } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import { deferred, type Deferred } from '../../base/waiting.js';
import { programBeside } from '../../base/workers.js';
import { totalLength } from '../disk/parts.js';
import { BLOCKS } from '../objects/keys.js';
import { receive, send, type Acceptance, type Answer, type Errand, type Order } from './messages.js';
import { SLOT_BYTES, Tray } from './tray.js';

export interface Patience {
  /** How often the porter is checked while it has errands. All else counts in these. */
  readonly tickMs: number;
  /** Without any sign of life: until it is asked for one, counts as silent, and is given up. */
  readonly probe: number;
  readonly silent: number;
  readonly giveUp: number;
  /** For one errand that gets nowhere while the share answers others, as when a disk retries a sector. */
  readonly stuck: number;
}

export const PATIENCE: Patience = { tickMs: 1000, probe: 2, silent: 5, giveUp: 60, stuck: 900 };
/** The kernel may hold on to one that was killed until the share answers. */
const MOST_ABANDONED = 4;
/** The socket takes this much in one go. */
const SMALL_BYTES = 128 * 1024;
const PORTER = fileURLToPath(programBeside(import.meta.url, 'porter'));

export type Reply = readonly [answer: Answer, parts: Buffer[]];

/** The porter was given up, or has ended. The message says why. */
export class NoAnswer extends Error {}

interface Porter {
  readonly child: ChildProcess;
  readonly socket: Socket;
  readonly tray: Tray | undefined;
}

function isBulky(errand: Errand, lengthBytes: number): boolean {
  if (errand.kind === 'get') return errand.key.startsWith(BLOCKS) && (errand.maxBytes ?? Infinity) > SMALL_BYTES;
  return lengthBytes > SMALL_BYTES && lengthBytes <= SLOT_BYTES;
}

function trayFailed(error: unknown): never {
  throw new NoAnswer(`a block could not be passed to or from the process that reads it (${messageOf(error)})`);
}

export class PorterLink {
  readonly #pending = new Map<number, { reply: Deferred<Reply>; ticks: number }>();
  readonly #living = new Set<ChildProcess>();
  #porter: Porter | undefined;
  #probe: Promise<Reply> | undefined;
  #stopWatch: Cancel | undefined;
  /** Since the last sign of life, whichever porter gave it. */
  #quietTicks = 0;
  #ownQuietTicks = 0;
  #lastId = 0;
  /** Why the last porter was ended. */
  #dropped: Error = new NoAnswer('it does not answer');

  constructor(
    private readonly site: { readonly path: string; readonly accepts: Acceptance },
    private readonly clock: Clock,
    private readonly patience: Patience,
  ) {}

  /** For how long the share has been silent, if that is worth telling. */
  get silentMs(): number | undefined {
    return this.#quietTicks >= this.patience.silent ? this.#quietTicks * this.patience.tickMs : undefined;
  }

  /** Once a porter has been given up, callers wait only briefly until the share has answered again. */
  async ask(errand: Errand, parts: readonly Buffer[] = []): Promise<Reply> {
    const { giveUp, probe, tickMs } = this.patience;
    if (this.#quietTicks >= giveUp) {
      const late = deferred<never>();
      const cancel = this.clock.after(probe * tickMs, () => late.reject(new NoAnswer('it does not answer')));
      await Promise.race([this.#look(), late.promise]).finally(cancel);
    }
    return this.#send(errand, parts);
  }

  /** Fails all errands, and ends the porter. The next errand starts another. */
  drop(error: Error): void {
    this.#dropped = error;
    this.#porter?.child.kill('SIGKILL');
    this.#porter?.socket.destroy();
    this.#porter?.tray?.close();
    this.#stopWatch?.();
    [this.#porter, this.#stopWatch, this.#ownQuietTicks] = [undefined, undefined, 0];
    for (const { reply } of this.#pending.values()) reply.reject(error);
    this.#pending.clear();
  }

  #look(): Promise<Reply> {
    this.#probe ??= this.#send({ kind: 'look' }, []).finally(() => (this.#probe = undefined));
    return this.#probe;
  }

  async #send(errand: Errand, parts: readonly Buffer[]): Promise<Reply> {
    const porter = (this.#porter ??= this.#start());
    const [{ socket, tray }, lengthBytes] = [porter, totalLength(parts)];
    const slot = isBulky(errand, lengthBytes) ? tray?.borrow() : undefined;
    const order = { ...errand, id: ++this.#lastId, slot, lengthBytes };
    if (!tray || slot === undefined) return this.#order(socket, order, parts);
    try {
      if (lengthBytes > 0) await tray.put(slot, parts).catch(trayFailed);
      if (this.#porter !== porter) throw this.#dropped;
      const [answer] = await this.#order(socket, order, []);
      return [answer, [await tray.get(slot, answer.trayBytes ?? 0).catch(trayFailed)]];
    } finally {
      tray.giveBack(slot);
    }
  }

  #order(socket: Socket, order: Order, parts: readonly Buffer[]): Promise<Reply> {
    const reply = deferred<Reply>();
    this.#pending.set(order.id, { reply, ticks: 0 });
    send(socket, order, parts);
    this.#stopWatch ??= this.clock.after(this.patience.tickMs, () => this.#tick());
    return reply.promise;
  }

  #start(): Porter {
    if (this.#living.size >= MOST_ABANDONED) throw new NoAnswer('it does not answer');
    const { path, accepts } = this.site;
    const tray = Tray.open(this.clock);
    // In a session of its own, it outlives a Ctrl-C for as long as the store needs it.
    const child = spawn(process.execPath, ['--max-semi-space-size=2', PORTER, path, JSON.stringify(accepts)], {
      stdio: ['ignore', 'ignore', 'ignore', 'pipe', tray?.fd ?? 'ignore'],
      env: { ...process.env, UV_THREADPOOL_SIZE: '16', NODE_OPTIONS: undefined, NODE_EXTRA_CA_CERTS: undefined },
      cwd: '/',
      detached: true,
    });
    const ended = (cause: string): void => {
      this.#living.delete(child);
      if (this.#porter?.child === child) this.drop(new NoAnswer(`the process that reads it ${cause}`));
    };
    child.on('error', (error) => ended(`could not start (${error.message})`));
    child.on('exit', (code, signal) => ended(`ended (${signal ?? `exit ${code}`})`));
    const socket = (child.stdio as unknown[] | undefined)?.[3] as Socket | undefined;
    if (!socket) {
      tray?.close();
      throw new NoAnswer('the process that reads it could not start');
    }
    this.#living.add(child);
    socket.on('error', () => undefined);
    receive<Answer>(socket, (answer, parts) => this.#hear(answer, parts));
    // The watch keeps this process running while an answer is due.
    child.unref();
    socket.unref();
    return { child, socket, tray };
  }

  #hear(answer: Answer, parts: Buffer[]): void {
    const errand = this.#pending.get(answer.id);
    if (!errand) return;
    this.#quietTicks = this.#ownQuietTicks = errand.ticks = 0;
    if (!answer.site && !answer.absence && !answer.error) return;
    this.#pending.delete(answer.id);
    errand.reply.resolve([answer, parts]);
    if (this.#pending.size > 0) return;
    this.#stopWatch?.();
    this.#stopWatch = undefined;
  }

  #tick(): void {
    const { tickMs, probe, giveUp, stuck } = this.patience;
    this.#stopWatch = this.clock.after(tickMs, () => this.#tick());
    this.#quietTicks++;
    const longest = Math.max(...[...this.#pending.values()].map((errand) => ++errand.ticks));
    if (++this.#ownQuietTicks >= giveUp || longest >= stuck) this.drop(new NoAnswer('it does not answer'));
    // A long sync says nothing either, so the share is asked something that it can answer at once.
    else if (this.#quietTicks >= probe) this.#look().catch(() => undefined);
  }
}
