// Notices when the disk of a pool that is off site has left, and when it is back.
import { Failure } from '../../base/errors.js';
import { AbsentLibrary } from '../../devices/library-errors.js';
import { LibraryError } from '../../devices/library.js';
import { closeDevices, type Device } from '../../hsm/index.js';
import { awayOf, type Config } from '../config.js';
import type { Service } from '../methods/method.js';
import { deviceOf, enact, isShared } from './arrange.js';
import { bringBack } from './off-site.js';

export const LOOKOUT_MS = 3000;

export class Lookout {
  /** Libraries that are open only to be looked for. */
  readonly #watched = new Map<string, Device>();
  #config: Config | undefined;

  constructor(
    private readonly service: Service,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => void this.#drop(() => true));
  }

  /** It rejects if a pool is back that cannot be taken into use. */
  async look(): Promise<void> {
    const { config, settings, fs } = this.service;
    const away = awayOf(config);
    // A library is opened knowing the other pools, so it is opened anew when they change.
    await this.#drop(() => config !== this.#config);
    this.#config = config;
    if (away.length === 0 || fs.hsm.journal.readOnly || settings.turns.busy) return;
    for (const pool of away) await this.#lookFor(pool);
  }

  async #lookFor(pool: string): Promise<void> {
    const { service, signal } = this;
    const { hsm } = service.fs;
    const inTurn = (work: () => Promise<unknown>): Promise<unknown> =>
      service.settings.turns.take(async () => awayOf(service.config).includes(pool) && work(), signal);
    const robot = deviceOf(service, pool);
    if (robot) {
      // A robot that has left with its cartridges is not missed.
      if (!robot.library.absence?.() || isShared(service, pool, robot)) return;
      await inTurn(() => hsm.pools.rearrange(() => enact(service, () => [], { remove: [robot] }), signal));
      return;
    }
    const sets = hsm.pools.away().filter((set) => set.pool === pool);
    if (sets.length === 0) return;
    const isThere = await this.#isThere(pool);
    signal.throwIfAborted();
    // Until it has left, it is only waiting to be carried away.
    const hasLeft = sets.every(({ left }) => left);
    if (isThere === false && !hasLeft) hsm.pools.note(pool, { left: true });
    if (!isThere || !hasLeft || sets.some(({ refusal }) => refusal)) return;
    await inTurn(() => bringBack(service, pool, undefined, signal)).catch((error: unknown) => {
      // It has left again, or was refused, which `status` tells by itself.
      if (!(error instanceof LibraryError)) throw error;
    });
  }

  /** Undefined if it cannot be told. */
  async #isThere(pool: string): Promise<boolean | undefined> {
    const { openPool, config } = this.service;
    const device = this.#watched.get(pool) ?? (await openPool(pool, config, () => []));
    this.#watched.set(pool, device);
    try {
      if (this.signal.aborted) await this.#drop(() => true);
      await device.library.epoch();
      // One that is mounted read-only is there to be read, and would only stop the archive.
      return device.library.isReadOnly?.() ? undefined : true;
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return error instanceof AbsentLibrary ? false : undefined;
    }
  }

  async #drop(isDone: (pool: string) => boolean): Promise<void> {
    const done = [...this.#watched].filter(([pool]) => isDone(pool));
    for (const [pool] of done) this.#watched.delete(pool);
    await closeDevices(done.map(([, device]) => device));
  }
}
