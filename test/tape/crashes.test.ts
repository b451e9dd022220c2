// Seeded lives of a library, with kills, resets and faults at any command. VARVE_TAPE_SEEDS sets how many.
import { expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { deferred } from '../../base/waiting.js';
import { LibraryError } from '../../devices/library.js';
import { Random } from '../sim/random.js';
import { blankLabels } from '../support/library-contract.js';
import { SENSE } from '../support/scsi/sense.js';
import { atSite, MIB, type Site } from './site.js';

const SEEDS = Number(process.env.VARVE_TAPE_SEEDS ?? 8);
const FIRST_SEED = Number(process.env.VARVE_SIM_SEED ?? 1);
const LIVES = 8;
const STEPS = 10;
const MISHAPS = ['kill', 'kill and reset', 'power cut', 'reset', 'drive loses power', 'renumber', 'fault'] as const;
const FAULTS = ['time-out', 'lost reply', 'lost command', 'busy', SENSE.aborted, SENSE.internalFailure] as const;

/** What one cartridge must hold, and what it may. */
class Expected {
  readonly flushed = new Map<number, Buffer>();
  /** By position. After a crash the same one can be given again. */
  readonly tried = new Map<number, Buffer[]>();
  pending = new Map<number, Buffer>();
  /** An erase began, and did not end. */
  doubtful = false;
}

class Life {
  readonly cartridges: Map<string, Expected>;
  readonly story: string[] = [];

  constructor(
    private readonly site: Site,
    private readonly counts: Record<string, number>,
  ) {
    this.cartridges = new Map(
      blankLabels(site.library)
        .slice(0, 3)
        .map((label) => [label, new Expected()]),
    );
  }

  async live(): Promise<void> {
    const { site } = this;
    const { random, room } = site;
    const mishap = random.pick(MISHAPS);
    const killed = deferred();
    const command = random.pick(['any', 'WRITE', 'WRITE', 'WRITE FILEMARKS'] as const);
    let struck = false;
    const stop = site.before(command, random.below({ any: 150, WRITE: 15, 'WRITE FILEMARKS': 2 }[command]), () => {
      struck = true;
      this.note(mishap);
      const kept = random.below(5);
      if (/kill|power cut/.test(mishap)) killed.resolve(site.kill());
      if (/reset|power/.test(mishap)) room.reset({ powerLost: mishap.includes('power'), kept });
      if (mishap === 'power cut') site.register.cutPower();
      if (mishap === 'renumber') room.renumber();
      if (mishap === 'fault') for (const device of room.devices) device.faults.push({ outcome: random.pick(FAULTS) });
    });
    const working = async () => {
      for (let step = 0; step < STEPS; step++) {
        await this.#step().catch((error: unknown) => {
          // Nothing else may fail before the mishap.
          if (!(error instanceof LibraryError && (struck || error.fault === 'end-of-tape'))) throw error;
          this.story.push(`  ${error.message}`);
        });
      }
    };
    await Promise.race([killed.promise, working()]);
    stop();
    for (const device of room.devices) device.faults = [];
    await this.restart(random.chance(0.2));
  }

  async restart(elsewhere: boolean): Promise<void> {
    const { site } = this;
    this.note(elsewhere && site.room.changer ? 'another machine' : 'restart');
    await (elsewhere && site.room.changer ? site.startElsewhere() : site.start());
    for (const [label, expected] of this.cartridges) {
      expected.pending.clear();
      if (elsewhere || site.random.chance(0.5)) await this.#check(label, expected);
    }
  }

  note(event: string): void {
    this.story.push(event);
    this.counts[event] = (this.counts[event] ?? 0) + 1;
  }

  async #step(): Promise<void> {
    const { library, random, clock } = this.site;
    const [label, expected] = random.pick([...this.cartridges].slice(0, random.pick([1, 1, 3])));
    const drive = random.below(library.drives().length);
    const kind = expected.doubtful ? 'erase' : random.weighted({ append: 10, flush: 5, read: 3, erase: 1, idle: 1 });
    this.story.push(`${kind} ${label} in ${drive}`);
    if (kind === 'append') {
      const bytes = random.bytes(random.pick([1, 9000, 270_000, 600_000]));
      const build = (at: number) => (expected.tried.set(at, [...(expected.tried.get(at) ?? []), bytes]), [bytes]);
      expected.pending.set(await library.append(drive, label, { build }), bytes);
    } else if (kind === 'flush') {
      const { pending } = expected;
      expected.pending = new Map();
      await library.flush(label, [...pending.keys()]);
      for (const [position, bytes] of pending) expected.flushed.set(position, bytes);
      if (pending.size > 0) this.note('flushed');
    } else if (kind === 'read' && expected.flushed.size > 0) {
      const [position, bytes] = random.pick([...expected.flushed]);
      const block = await library.read(drive, label, position).catch((error: LibraryError) => {
        // A good copy would be given up.
        expect(error.fault, error.message).not.toBe('bad-block');
        throw error;
      });
      expect(block.equals(bytes)).toBe(true);
    } else if (kind === 'erase') {
      expected.doubtful = true;
      await library.erase(drive, label);
      this.cartridges.set(label, new Expected());
    } else if (kind === 'idle') await sleep(clock, 200_000);
  }

  async #check(label: string, { flushed, tried, doubtful }: Expected): Promise<void> {
    const { library } = this.site;
    const positions = await library.positions(0, label);
    if (!doubtful) expect(positions, label).toEqual(expect.arrayContaining([...flushed.keys()]));
    for (const position of positions) {
      const block = await library.read(0, label, position);
      const candidates = flushed.has(position) ? [flushed.get(position)!] : (tried.get(position) ?? []);
      expect(
        candidates.some((bytes) => bytes.equals(block)),
        `${label} at ${position}`,
      ).toBe(true);
    }
  }
}

it('nothing that was flushed is lost, and nothing is read that was not written', { timeout: 0 }, async () => {
  const counts: Record<string, number> = {};
  for (let seed = FIRST_SEED; seed < FIRST_SEED + SEEDS; seed++) {
    const random = new Random(-seed);
    const like = random.pick(['lto', 'lto', 'mhvtl', 'tgt'] as const);
    const options = {
      seed,
      like,
      alone: random.chance(0.3),
      timed: random.chance(0.3),
      bufferBytes: random.pick([MIB / 2, 64 * MIB]),
      capacityBytes: random.pick([3, 64]) * MIB,
      settings: { cartridge_size: 64 * MIB },
    };
    let life: Life | undefined;
    await atSite(options, async (site) => {
      site.attend();
      life = new Life(site, counts);
      for (let count = 0; count < LIVES; count++) await life.live();
      await life.restart(true);
    }).catch((error: Error) => {
      error.message += `\n${JSON.stringify(options)}\n${life?.story.slice(-25).join('\n')}`;
      throw error;
    });
  }
  for (const event of [...MISHAPS, 'flushed', 'another machine']) expect(counts[event], event).toBeGreaterThan(0);
});
