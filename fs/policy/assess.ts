// Judges one file by the rules, for an explanation.
import { firstOf, itemAt } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isRegular } from '../inode.js';
import { compileFor } from '../query/conditions/compile.js';
import { holds, turningPoints } from '../query/conditions/condition.js';
import { Instant } from '../query/instant.js';
import { display, type Bytes } from '../../base/text/names.js';
import type { State } from '../tiering/state.js';
import { resolvePath } from '../view.js';
import { obstacleTo, workFor, type Claim } from './claims.js';

export interface Verdict {
  /** Whether its condition holds, at each of the assessment's times. */
  readonly holds: boolean[];
  readonly obstacle: string | null;
  /** Null if the action has nothing to do. */
  readonly workBytes: number | null;
}

export interface Assessment {
  /** Now, and each later time at which some condition changes if the file is left alone. */
  readonly timesUs: number[];
  readonly state: State;
  readonly sizeBytes: number;
  readonly accessUs: number;
  /** One for each claim. */
  readonly verdicts: Verdict[];
}

/** How each of some rules stands to one file. */
export async function assess(fs: FileSystem, path: Bytes, claims: readonly Claim[]): Promise<Assessment> {
  const expressions = await Promise.all(claims.map(({ where }) => compileFor(fs, where)));
  const instant = Instant.live(fs);
  const inode = resolvePath(instant.view, path);
  if (!inode) throw new Failure(`${display(path)} does not exist.`);
  if (!isRegular(inode))
    throw new UsageError(`${display(path) || 'The root'} is not a regular file. Rules apply to those.`);
  const { nowUs } = instant;
  const names = instant.subjects(inode.ino);
  const subject = firstOf(names);
  const turnsUs = expressions.flatMap((expression) => turningPoints(expression, subject));
  const timesUs = [nowUs, ...new Set(turnsUs.filter((timeUs) => timeUs > nowUs).sort((a, b) => a - b))];
  const verdicts = claims.map((claim, index): Verdict => ({
    holds: timesUs.map((timeUs) => names.some((name) => holds(itemAt(expressions, index), name, timeUs))),
    obstacle: obstacleTo(claim.action, subject) ?? null,
    workBytes: workFor(claim, subject) ?? null,
  }));
  return { timesUs, state: subject.fileState.state, sizeBytes: inode.size, accessUs: subject.accessUs, verdicts };
}
