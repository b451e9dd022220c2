import type { Directory } from '../../devices/disk/directory.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { Robot, type RobotLayout } from '../../devices/robot/robot.js';
import { VirtualClock } from '../../base/virtual-clock.js';

export interface TestRobot {
  readonly robot: Robot;
  readonly clock: VirtualClock;
  readonly directory: Directory;
  readonly labels: readonly [string, string, string, string, ...string[]];
}

/** Four cartridges and one drive, unless told otherwise, on a virtual clock. */
export async function makeRobot(
  layout: Partial<RobotLayout> & { timeScale?: number; directory?: Directory } = {},
): Promise<TestRobot> {
  const { directory = new MemoryDirectory(), timeScale = 0 } = layout;
  const clock = new VirtualClock(1_700_000_000_000_000);
  await Robot.create(directory, { preset: 'stacker', drives: 1, tapes: 4, pool: 'main', ...layout });
  const robot = await Robot.open(directory, clock, { timeScale });
  const labels = robot.cartridges().map(({ label }) => label) as [string, string, string, string];
  return { robot, clock, directory, labels };
}

export function contentsOf(directory: Directory, name: string): Buffer {
  const file = directory.open(name);
  const bytes = Buffer.alloc(file.size());
  file.readNow(bytes, 0);
  file.close();
  return bytes;
}

export function replaceFile(directory: Directory, name: string, bytes: Buffer): void {
  directory.remove(name);
  const file = directory.create(name);
  file.writeNow([bytes], 0);
  file.close();
}
