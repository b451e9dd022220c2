// The long run, by hand: `npm run test:admin -- --help`. It goes on after a seed has failed, and reports all.
import './site/determinism.js';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { asError } from '../../../base/errors.js';
import { idleKinds, play } from './play.js';
import { RULES } from './rules.js';
import { Tally } from './world.js';

const PROGRESS_SEEDS = 50;

function whole(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number.');
}

const { events, firstSeed, seed, stories, withoutRule, mishaps, tape } = new Command('npm run test:admin --')
  .description('Plays seeds until so many events have taken effect.')
  .option('--events <count>', 'how many', whole, 100_000)
  .option('--first-seed <seed>', 'where to begin', whole, 1)
  .option('--seed <seeds...>', 'plays only these', (text, seeds: number[] = []) => [...seeds, whole(text)])
  .option('--mishaps <pattern>', 'only the mishaps whose names match, and those more often', (text) => new RegExp(text))
  .option('--tape', "puts one pool on real tape's library")
  .option('--without-rule <number>', 'switches off one of the seven rules, so that seeds must fail', whole)
  .option('--stories <directory>', 'where the story of each seed that fails is written', 'bench-results/stories')
  .parse()
  .opts<{
    events: number;
    firstSeed: number;
    seed?: number[];
    stories: string;
    withoutRule?: number;
    mishaps?: RegExp;
    tape?: boolean;
  }>();

if (withoutRule !== undefined) {
  const parts = RULES.filter(({ number }) => number === withoutRule);
  if (parts.length === 0) throw new Error('The rules are numbered from 1 to 7.');
  for (const { switchOff } of parts) switchOff();
}

const tally = new Tally();
let [played, failed] = [0, 0];

function* seeds(): Generator<number> {
  for (let next = firstSeed; tally.total < events; next++) yield next;
}

function progress(): string {
  const { user, system } = process.cpuUsage();
  return `${tally.total} events in ${played} seeds, of which ${failed} failed; ${Math.round((user + system) / 1e6)} s of CPU`;
}

for (const next of seed ?? seeds()) {
  await play(next, tally, { mishaps, tape }).catch((error: unknown) => {
    const { message, stack = '' } = asError(error);
    failed++;
    mkdirSync(stories, { recursive: true });
    writeFileSync(join(stories, `${next}.txt`), [message, ...(stack.match(/^ +at .*/gm) ?? []), ''].join('\n'));
    console.log(message.slice(0, message.indexOf('\n')));
  });
  if (++played % PROGRESS_SEEDS === 0) console.log(progress());
}

const idle = seed || mishaps || tape ? [] : idleKinds(tally);
for (const counts of seed ? [] : [tally.events, tally.outcomes]) console.table(Object.fromEntries([...counts].sort()));
if (idle.length > 0) console.log(`Never took effect: ${idle.join(', ')}.`);
console.log(progress());
process.exitCode = failed + idle.length > 0 ? 1 : 0;
