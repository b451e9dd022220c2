// A store's three kinds of time: ticks, which order its records; wall time, which names them; and seen time, which
// passes only while the store is mounted, and alone may decide what is old enough to destroy.
import type { Clock } from '../../base/clock.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import { args, type Op, type OpOf } from '../log/op.js';
import { whole, type OpTable } from '../log/record.js';
import { Variables } from '../variables.js';
import { Eras } from './eras.js';
import { Jumps, type Jump } from './jumps.js';
import { Sightings } from './sightings.js';

/** After a step back of up to this much, ticks creep on until the clock has caught up. */
const SLACK_US = 1_000_000;
/** Ticks do not follow a longer leap if they are ahead already. Else a few flat batteries would use them all up. */
const LONGEST_GAP_US = 30 * 86_400_000_000;
/** Ticks are exact only until the year 2255. */
const LAST_WALL_US = Date.UTC(2200, 0) * 1000;
/** Seen time alone is no reason to write the catalog more often. */
const SAVE_US = 60_000_000;

const shapes = { era: args({ startUs: whole }, { offsetUs: whole }) };

export interface TimekeeperOptions {
  readonly catalog: Catalog;
  readonly clock: Clock;
  /** Its eras come from the archive, so it begins none. */
  readonly replica: boolean;
}

export class Timekeeper {
  readonly eras: Eras;
  readonly #sightings: Sightings;
  readonly #jumps = new Jumps();
  readonly #saved: Variables<{ seenUs: number; lastTickUs: number }>;
  readonly #seenOriginUs: number;
  #lastTickUs: number;
  /** Wall time less seen time at the last reading. Only a jump changes it. */
  #skewUs: number | undefined;

  constructor(
    private readonly options: TimekeeperOptions,
    ops: OpTable,
  ) {
    const { catalog, clock } = options;
    this.eras = new Eras(catalog);
    this.#sightings = new Sightings(catalog);
    this.#saved = new Variables(catalog, 'local_counters', { seenUs: 0, lastTickUs: 0 });
    this.#seenOriginUs = clock.monotonicUs() - this.#saved.values.seenUs;
    this.#lastTickUs = this.#saved.values.lastTickUs;
    ops.define(shapes, { era: ({ startUs, offsetUs }) => this.eras.record({ startUs, offsetUs }) });
  }

  /** For how long this store directory has been mounted in all. A crash may set it back, and nothing sets it ahead. */
  seenUs(): number {
    return this.options.clock.monotonicUs() - this.#seenOriginUs;
  }

  /** A tick later than `lastRecordUs` and than any given out before. */
  tick(lastRecordUs: number): number {
    const seenUs = this.seenUs();
    const wallUs = Math.max(1, Math.min(LAST_WALL_US, this.options.clock.nowUs()));
    const leastUs = Math.max(this.#lastTickUs, lastRecordUs, this.eras.current.startUs) + 1;
    if (!this.options.replica) this.#follow(wallUs, seenUs, leastUs);
    const timeUs = (this.#lastTickUs = Math.max(leastUs, wallUs + this.eras.current.offsetUs));
    if (!this.options.replica) this.#sightings.note(seenUs, timeUs);
    return timeUs;
  }

  /** The ops that must go into the next record. */
  dueOps(): Op[] {
    return this.eras.unrecorded.map(({ startUs, offsetUs }): OpOf<typeof shapes> => ['era', startUs, offsetUs]);
  }

  /** How long before the tick `nowUs` another lies, as well as can be told. It is for reports, and proves nothing. */
  ageUs(timeUs: number, nowUs: number): number {
    const era = this.eras.at(nowUs);
    const wallUs = this.eras.wallUs(timeUs);
    // Ticks count a leap ahead that was taken back. The wall times on either side of it do not.
    const byWallUs = wallUs < era.startUs - era.offsetUs ? nowUs - era.offsetUs - wallUs : Infinity;
    return Math.max(0, Math.min(nowUs - timeUs, byWallUs));
  }

  /** The latest tick since which the store has seen this much time pass, or 0. Call `tick` first. */
  tickSeenAgo(durationUs: number): number {
    return Math.min(this.#lastTickUs, this.#sightings.tickAt(this.seenUs() - durationUs));
  }

  /** How much time the store has seen pass since a tick. Call `tick` first. */
  seenSinceUs(timeUs: number): number {
    return Math.max(0, this.seenUs() - this.#sightings.seenAt(timeUs));
  }

  /** The jump that the admin should still be told of. Call `tick` first. */
  recentJump(): Jump | undefined {
    return this.#jumps.recent(this.seenUs());
  }

  /** Records came from the archive. When they were made, this store directory did not see. */
  adopt(): void {
    if (!this.eras.allRecorded) this.eras.load();
    this.#sightings.clear();
    [this.#lastTickUs, this.#skewUs] = [0, undefined];
  }

  /** The shared tables were replaced. */
  reload(): void {
    this.eras.load();
    this.adopt();
  }

  /** Unless `wanted`, it spares an idle store the write. */
  save(wanted: boolean): void {
    const seenUs = this.seenUs();
    if (!wanted && !this.#sightings.unsaved && seenUs - this.#saved.values.seenUs < SAVE_US) return;
    Object.assign(this.#saved.values, { seenUs, lastTickUs: this.options.replica ? 0 : this.#lastTickUs });
    this.#saved.save();
    this.#sightings.save();
  }

  /** Begins an era if the clock has gone back, or if it has gone ahead so that ticks can lead it by less. */
  #follow(wallUs: number, seenUs: number, leastUs: number): void {
    const { offsetUs } = this.eras.current;
    const gapUs = wallUs + offsetUs - leastUs;
    const atMount = this.#skewUs === undefined;
    const byUs = this.#skewUs === undefined ? Math.min(0, gapUs) : wallUs - seenUs - this.#skewUs;
    this.#skewUs = wallUs - seenUs;
    if (Math.abs(byUs) > SLACK_US) this.#jumps.note({ byUs, atMount }, seenUs);

    const tightUs = Math.max(0, leastUs - wallUs);
    if (gapUs < -SLACK_US) return this.eras.begin({ startUs: leastUs, offsetUs: tightUs });
    if (offsetUs === 0 || !(atMount || byUs > SLACK_US)) return;
    const earlier = this.eras.spans(leastUs).flatMap((era) => (era.offsetUs >= tightUs ? era.offsetUs : []));
    const bestUs = Math.min(...earlier, gapUs > LONGEST_GAP_US ? tightUs : Infinity);
    if (bestUs < offsetUs) this.eras.begin({ startUs: wallUs + bestUs, offsetUs: bestUs });
  }
}
