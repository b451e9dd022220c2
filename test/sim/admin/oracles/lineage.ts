// The model: every state that any copy of the store was ever in, as a tree of descent.
import assert from 'node:assert/strict';
import type { FileSystem } from '../../../support/inside.js';
import { isRegular, ROOT_INO } from '../../../../fs/inode.js';
import { FOREVER } from '../../../../fs/tables/schema.js';
import { extentsOf, viewAt, walk } from '../../../../fs/view.js';
import { checksum } from '../../../../hsm/checksum.js';
import type { Random } from '../../random.js';

/** The checksum of the bytes of one write. They become one slice, and so can be recognised wherever they are. */
export type Chunk = number;
/** A file is made of whole chunks, unless it was salvaged. Then it may have `CHUNK:SKIP:LENGTH`, and `hole:0:LENGTH`. */
export type Part = Chunk | string;
export type Files = ReadonlyMap<string, readonly Part[]>;

export function dataOf(parts: readonly Part[]): Chunk[] {
  return parts.flatMap((part) => (typeof part === 'number' ? part : part.startsWith('hole') ? [] : parseInt(part)));
}

export interface Instant {
  readonly parent: Instant | undefined;
  readonly depth: number;
  readonly files: Files;
  /** The time of the record that made it. */
  readonly timeUs: number;
  /** How much time had really passed by then. */
  readonly elapsedUs: number;
  /** The snapshots that a store at this instant must have. */
  readonly snapshots: Map<string, Instant>;
  /** The admin asked for it to be pruned, or it has outlived the retention. */
  expired: boolean;
  /** All before it was pruned at some time. */
  wasHorizon?: boolean;
}

/** What a catalog shows at one time. No two instants have the same signature. */
export interface Shown {
  readonly files: Files;
  readonly timeUs: number;
  readonly signature: string;
}

export function textOf(files: Files): string {
  return [...files]
    .map(([path, chunks]) => `${path}=${chunks.join('+')}`)
    .sort()
    .join(' ');
}

/** A purge rewrites the past, so what is to be purged lies in a directory that the model does not see into. */
export const VAULT = 'vault';

export function shownBy(fs: FileSystem, atUs = FOREVER): Shown {
  const view = viewAt(fs.tables, atUs);
  const root = view.inode(ROOT_INO);
  assert(root, `There is no root directory at ${atUs}.`);
  const files = new Map<string, Part[]>();
  let latest = root;
  for (const { path, inode } of walk(view, root, '')) {
    if (path.split('/').includes(VAULT)) continue;
    if (inode.bornUs > latest.bornUs) latest = inode;
    if (!isRegular(inode)) continue;
    let end = 0;
    const chunks: Part[] = [];
    for (const { start, length, skip, slice: id } of extentsOf(view, inode)) {
      const slice = fs.hsm.slices.get(id);
      assert(slice, `${path} refers to a slice that is gone, as of ${atUs}.`);
      if (start > end) chunks.push(`hole:0:${start - end}`);
      chunks.push(length === slice.length ? slice.crc : `${slice.crc}:${skip}:${length}`);
      end = start + length;
    }
    if (inode.size > end) chunks.push(`hole:0:${inode.size - end}`);
    files.set(path, chunks);
  }
  return {
    files,
    timeUs: latest.bornUs,
    signature: `${latest.bornUs} ${JSON.stringify(latest.ctime)} ${textOf(files)}`,
  };
}

/** Whether `instant` is `ancestor`, or came from it. */
export function descends(instant: Instant | undefined, ancestor: Instant | undefined): boolean {
  if (!ancestor) return true;
  while (instant && instant.depth > ancestor.depth) instant = instant.parent;
  return instant === ancestor;
}

export function commonAncestor(one: Instant | undefined, other: Instant): Instant | undefined {
  while (one && !descends(other, one)) one = one.parent;
  return one;
}

/** The instant, of those that led to `head`, that held at a time. */
export function instantAt(head: Instant | undefined, timeUs: number): Instant | undefined {
  while (head && head.timeUs > timeUs) head = head.parent;
  return head;
}

export const nameOf = (instant: Instant | undefined) => (instant ? `#${instant.depth}@${instant.timeUs}` : 'nothing');

export class Lineage {
  readonly #bySignature = new Map<string, Instant>();
  readonly #bytes = new Map<Chunk, Buffer>();
  readonly #births = new Map<Chunk, Instant[]>();

  /** Half of all chunks can be compressed. */
  newChunk(random: Random): Chunk {
    for (;;) {
      const bytes = random.bytes(64 + random.below(random.pick([200, 4000])));
      if (random.chance(0.5)) bytes.fill(bytes.subarray(0, 16), 16);
      if (!this.#bytes.has(checksum(bytes))) return this.learn(bytes);
    }
  }

  learn(bytes: Buffer): Chunk {
    this.#bytes.set(checksum(bytes), bytes);
    return checksum(bytes);
  }

  bytesOf(parts: readonly Part[]): Buffer {
    const whole = (chunk: Chunk) => this.#bytes.get(chunk) ?? assert.fail(`Nobody wrote ${chunk}.`);
    const bytesOf = (part: Part) => {
      if (typeof part === 'number') return whole(part);
      const [chunk = NaN, skip = 0, length = 0] = part.split(':').map(Number);
      return Number.isNaN(chunk) ? Buffer.alloc(length) : whole(chunk).subarray(skip, skip + length);
    };
    return Buffer.concat(parts.map(bytesOf));
  }

  /** The instants that brought a chunk in: its write, and each catch-up that carried it to another line. */
  birthsOf(chunk: Chunk): readonly Instant[] {
    return this.#births.get(chunk) ?? [];
  }

  /** Whether an instant, or one that led to it, holds a chunk. */
  had(instant: Instant | undefined, chunk: Chunk): boolean {
    return this.birthsOf(chunk).some((birth) => descends(instant, birth));
  }

  add(shown: Shown, parent: Instant | undefined, snapshots: ReadonlyMap<string, Instant>, elapsedUs: number): Instant {
    const { files, timeUs, signature } = shown;
    assert(!parent || timeUs > parent.timeUs, 'A change is dated before the one that it followed.');
    // Two clones can make the same change at the same time.
    const twin = this.find(shown);
    if (twin && twin.parent === parent) return twin;
    const depth = (parent?.depth ?? 0) + 1;
    const instant = { parent, depth, files, timeUs, elapsedUs, snapshots: new Map(snapshots), expired: false };
    this.#bySignature.set(signature, instant);
    const older = new Set(dataOf([...(parent?.files.values() ?? [])].flat()));
    for (const chunk of dataOf([...files.values()].flat())) {
      if (!older.has(chunk)) this.#births.set(chunk, [...this.birthsOf(chunk), instant]);
    }
    return instant;
  }

  find({ signature }: Shown): Instant | undefined {
    return this.#bySignature.get(signature);
  }

  identify(shown: Shown, what: string): Instant {
    return this.find(shown) ?? assert.fail(`${what} shows a tree that never existed: ${shown.signature}`);
  }
}
