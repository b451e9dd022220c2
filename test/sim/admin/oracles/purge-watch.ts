// Purged bytes: they are nowhere but on the media that the store names, and nothing copies them again.
import assert from 'node:assert/strict';
import type { Status } from '../../../../daemon/status/status.js';
import { readWhole } from '../../../../devices/disk/directory.js';
import { placeOf, type Block } from './census.js';
import { descends, type Chunk, type Instant } from './lineage.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';

interface Purged {
  /** A store that has this instant has the purge too. */
  readonly knownAt: Instant;
  /** All that held the chunk when the purge ended, also those that were away. */
  readonly blocks: ReadonlySet<Block>;
  /** Those of them that have been in place ever since. A store cannot know that one which it saw gone has come back. */
  readonly standing: Set<Block>;
}

export class PurgeWatch {
  /** The chunks that were written to be purged. The model's trees do not have them. */
  readonly secrets = new Set<Chunk>();
  /** Blocks from before a purge. A cartridge with any of them may be erased before it is needed. */
  readonly stained = new Set<Block>();
  readonly #purged = new Map<Chunk, Purged>();

  constructor(private readonly world: World) {}

  /** Call it while a purge is under way. */
  stainAll(): void {
    const { blocks, harm } = this.world;
    for (const block of [...blocks.values(), ...harm.ruined]) this.stained.add(block);
  }

  /** Checks the store's own disk, right after a purge that said it had cleared that. */
  assertCleared({ fs }: Mount, chunk: Chunk, name: string): void {
    const { directory, catalog } = fs.options;
    assert.equal(catalog.value('SELECT id FROM slices WHERE crc = ?', chunk), undefined, 'A purge left its slice.');
    const traces = [this.world.lineage.bytesOf([chunk]).subarray(0, 32), Buffer.from(name)];
    for (const file of directory.list()) {
      const bytes = readWhole(directory, file);
      assert(!traces.some((trace) => bytes?.includes(trace)), `A purge left ${name} in ${file}.`);
    }
  }

  follow(chunk: Chunk, knownAt: Instant): void {
    const { harm, blocks } = this.world;
    const standing = new Set([...blocks.values()].filter(({ chunks }) => chunks.has(chunk)));
    this.#purged.set(chunk, { knownAt, standing, blocks: new Set([...standing, ...harm.ruined]) });
  }

  /** Call it after each census. */
  surveyed(): void {
    const present = new Set(this.world.blocks.values());
    for (const { standing } of this.#purged.values()) {
      for (const block of standing) if (!present.has(block)) standing.delete(block);
    }
  }

  /** For the store that wrote the archive last. */
  checkClaims({ store, fs }: Mount, { attention }: Status): void {
    const { world } = this;
    for (const [chunk, { knownAt, blocks, standing }] of this.#purged) {
      // A take-over or a mishap has undone the purge, with all else that came after it.
      if (!descends(store.head, knownAt)) {
        this.#purged.delete(chunk);
        continue;
      }
      const holders = [...world.blocks.values()].filter(({ chunks }) => chunks.has(chunk));
      for (const block of holders) {
        assert(blocks.has(block), `Purged bytes were written again, to ${placeOf(block)}.`);
        if (!standing.has(block)) continue;
        const isNamed = fs.hsm.gate.purges.holders().some(({ label }) => label === block.label);
        const told = isNamed && /Purged data may still be on/.test(attention.join());
        assert(told, `Purged bytes are in ${placeOf(block)}, and status does not say so: ${attention.join(' ')}`);
        world.count('purged bytes reported');
      }
    }
  }
}
