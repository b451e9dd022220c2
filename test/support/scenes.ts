// Files tagged like satellite scenes, and queries on them whose answers come from looking at every one.
import fc from 'fast-check';

type Box = [west: number, south: number, east: number, north: number];

export interface Scene {
  path: string;
  box: Box;
  cloud: number;
}

export interface BoxCase {
  where: string;
  point?: [number, number];
  limit?: number;
  /** Nearest first if there is a point, and otherwise sorted. */
  expected(scenes: readonly Scene[]): string[];
}

// Eighths of a degree are exact in binary, so edges touch and distances tie.
const eighths = (min: number, max: number) => fc.noBias(fc.integer({ min: min * 8, max: max * 8 })).map((n) => n / 8);
const boxes = (widest: number) =>
  fc
    .tuple(eighths(-180, 150), eighths(-90, 60), eighths(0, widest), eighths(0, widest))
    .map(([x, y, width, height]): Box => [x, y, x + width, y + height]);

export function randomScenes(count: number, seed: number): Scene[] {
  return fc
    .sample(fc.tuple(boxes(4), fc.noBias(fc.nat(100))), { seed, numRuns: count })
    .map(([box, cloud], n) => ({ path: `scenes/${Math.floor(n / 500)}/${n}.tif`, box, cloud }));
}

const covers = (a: Box, b: Box) => a[0] <= b[0] && a[1] <= b[1] && a[2] >= b[2] && a[3] >= b[3];
const RELATIONS = {
  intersects: (a: Box, b: Box) => !(a[2] < b[0] || b[2] < a[0] || a[3] < b[1] || b[3] < a[1]),
  within: (a: Box, b: Box) => covers(b, a),
  contains: covers,
};

const related = fc
  .oneof(
    fc.tuple(fc.constantFrom('intersects' as const, 'within' as const), boxes(30)),
    fc.tuple(fc.constant('contains' as const), boxes(1)),
  )
  .map(([relation, box]): BoxCase => ({
    where: `user.bbox ${relation} (${box.join(', ')})`,
    expected: (scenes) => scenes.flatMap((scene) => (RELATIONS[relation](scene.box, box) ? scene.path : [])).sort(),
  }));

const nearby = fc
  .tuple(eighths(-200, 200), eighths(-100, 100), fc.integer({ min: 1, max: 20 }), fc.constantFrom(5, 50, 100))
  .map(([x, y, limit, mostCloud]): BoxCase => {
    const clamp = (value: number, low: number, high: number) => Math.min(high, Math.max(low, value));
    const distance = ([west, south, east, north]: Box) =>
      Math.hypot(x - clamp(x, west, east), y - clamp(y, south, north));
    return {
      where: `user.cloud <= ${mostCloud}`,
      point: [x, y],
      limit,
      expected: (scenes) =>
        scenes
          .flatMap(({ path, box, cloud }) => (cloud <= mostCloud ? { path, distance: distance(box) } : []))
          .sort((a, b) => a.distance - b.distance || (a.path < b.path ? -1 : 1))
          .slice(0, limit)
          .map(({ path }) => path),
    };
  });

export const boxCases = fc.oneof(related, nearby);
