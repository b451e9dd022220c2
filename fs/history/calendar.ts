// Between instants and the wall times that name them. A clock that went back has shown some times more than once.
import { formatTime } from '../../base/text/times.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Eras, Span } from '../../hsm/index.js';

/** Digits far below the microsecond say in which era a time is meant. It stays ISO 8601, and no clock prints them. */
const ERA_DIGITS = /\.\d{6}000(\d{3,9})Z$/;

export function namesEra(text: string): boolean {
  return ERA_DIGITS.test(text);
}

/** The instant at which the clock showed a time during an era, or the era's last if it ended before. */
interface Reading {
  readonly timeUs: number;
  readonly shown: boolean;
  /** How long before that time the era's last change was named. */
  readonly quietUs: number;
}

export interface Bounds {
  readonly createdUs: number;
  readonly horizonUs: number;
}

export class Calendar {
  constructor(
    private readonly catalog: Catalog,
    private readonly eras: Eras,
    private readonly bounds: Bounds,
  ) {}

  /** `now` gives the latest instant, which is `nowUs` below. */
  name(timeUs: number, now: () => number): string {
    const wallUs = this.eras.wallUs(timeUs);
    const text = formatTime(wallUs);
    if (this.eras.current.startUs === 0) return text;
    const nowUs = now();
    if (timeUs > nowUs || this.instant(wallUs, nowUs) === timeUs) return text;
    return `${text.slice(0, -1)}000${String(this.eras.spans(timeUs).length).padStart(3, '0')}Z`;
  }

  /** Each instant at which the clock showed a time, latest first. If `text` names an era, only that era's. */
  showings(wallUs: number, nowUs: number, text = ''): number[] {
    const number = Number(ERA_DIGITS.exec(text)?.[1]);
    const spans = this.eras.spans(nowUs).filter((span) => shows(span, wallUs));
    const named = spans.filter((span) => span.number === number);
    return (named.length > 0 ? named : spans).map(({ offsetUs }) => wallUs + offsetUs).reverse();
  }

  /**
   * The instant that a wall time means; one past `nowUs` if it is in the future. In order of precedence that is the era
   * that `text` names, a change of exactly that name, what the clock says as it runs now, and the era in which a
   * change came most shortly before.
   */
  instant(wallUs: number, nowUs: number, text = ''): number {
    const spans = this.eras.spans(nowUs);
    const current = spans.at(-1);
    if (!current || spans.length === 1) return wallUs;
    const [showing] = this.showings(wallUs, nowUs, text);
    if (showing !== undefined && namesEra(text)) return showing;

    const readings = spans.flatMap((span) => this.#reading(span, wallUs) ?? []).reverse();
    readings.sort((a, b) => a.quietUs - b.quietUs);
    const exact = readings.find(({ quietUs }) => quietUs === 0);
    if (exact) return exact.timeUs;
    if (shows(current, wallUs)) return wallUs + current.offsetUs;

    const shown = readings.filter((reading) => reading.shown);
    const nowWallUs = nowUs - current.offsetUs;
    // A time that the clock merely leapt over has not happened yet.
    if (wallUs > nowWallUs) return shown.find(({ quietUs }) => wallUs - quietUs > nowWallUs)?.timeUs ?? nowUs + 1;
    const [nearest] = readings;
    if (nearest?.shown) return nearest.timeUs;
    // What has been pruned, or came before the store, has no changes left to speak for it.
    const gone = shown.find(({ timeUs }) => timeUs < this.bounds.horizonUs);
    return (gone ?? nearest)?.timeUs ?? Math.min(wallUs, 0);
  }

  #reading(span: Span, wallUs: number): Reading | undefined {
    if (wallUs + span.offsetUs < span.startUs) return undefined;
    const timeUs = Math.min(wallUs + span.offsetUs, span.endUs);
    const lastUs = this.catalog.value(
      `SELECT max(time) FROM (
         SELECT max(time) AS time FROM changes WHERE time <= ?
         UNION ALL SELECT max(died) FROM old_inodes WHERE died <= ?
         UNION ALL SELECT max(time) FROM snapshots WHERE time <= ?)`,
      ...[timeUs, timeUs, timeUs],
    );
    const { createdUs } = this.bounds;
    const changeUs = Math.max(lastUs ?? 0, span.startUs, createdUs <= timeUs ? createdUs : 0);
    return { timeUs, shown: shows(span, wallUs), quietUs: wallUs + span.offsetUs - changeUs };
  }
}

function shows({ startUs, endUs, offsetUs }: Span, wallUs: number): boolean {
  return wallUs + offsetUs >= startUs && wallUs + offsetUs <= endUs;
}
