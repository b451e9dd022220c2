// What is really on the media, found from their bytes and without asking any store.
import { Corruption } from '../../../../base/errors.js';
import * as format from '../../../../devices/robot/format.js';
import { MANIFEST_NAME, type Manifest } from '../../../../devices/robot/manifest.js';
import { decodeBlock } from '../../../../hsm/archive/format/block.js';
import type { ArchiveKey } from '../../../../hsm/archive/format/cipher.js';
import { decodeSegment } from '../../../../hsm/archive/format/segment.js';
import { checksum, wholeSum } from '../../../../hsm/checksum.js';
import type { Chunk } from './lineage.js';
import type { Contents, Medium } from '../site/media.js';

/** An intact block. The same bytes in the same place are always the same object. */
export interface Block {
  readonly medium: Medium;
  /** The file or object that holds it. */
  readonly name: string;
  readonly label: string;
  readonly position: number;
  /** Where it lies in that file or object. */
  readonly start: number;
  readonly length: number;
  readonly store: string;
  readonly segment: number;
  readonly metadata: boolean;
  readonly chunks: ReadonlySet<Chunk>;
  /** For the story. */
  readonly description: string;
}

/** By label and position. */
export type Blocks = ReadonlyMap<string, Block>;
export const placeOf = ({ label, position }: { label: string; position: number }) => `${label} ${position}`;

/** Whether a file or object belongs to a cartridge. */
export function isPartOf(name: string, label: string): boolean {
  return name === `${label}.tape` || name.startsWith(`blocks/${label}/`) || name.startsWith(`ends/${label}.`);
}

export function blankIn(medium: Medium): string[] {
  return [...medium.contents()]
    .filter(([name, { length }]) => name.endsWith('.tape') && length === format.FIRST_POSITION)
    .map(([name]) => name.replace('.tape', ''));
}

/** The cartridges that a robot's list has as exported. */
export function exportedFrom(medium: Medium): string[] {
  const text = medium.contents().get(MANIFEST_NAME)?.toString();
  if (!text?.includes('"exported": true')) return [];
  return (JSON.parse(text) as Manifest).cartridges.flatMap(({ label, exported }) => (exported ? label : []));
}

type Span = Pick<Block, 'label' | 'position' | 'start' | 'length'>;

function* spansOf(name: string, bytes: Buffer): Generator<Span> {
  const [, label, position] = /^blocks\/(.+)\/(\d+)$/.exec(name) ?? [];
  if (label) yield { label, position: Number(position), start: 0, length: bytes.length };
  const header = name.endsWith('.tape') && format.decodeHeader(bytes.subarray(0, format.HEADER_BYTES), name);
  if (!header) return;
  const salt = Buffer.from(header.salt, 'hex');
  for (let at = bytes.indexOf(salt, format.FIRST_POSITION); at >= 0; at = bytes.indexOf(salt, at + 1)) {
    const start = at + format.FRAME_BYTES;
    const frame = bytes.subarray(at, start);
    const length = format.decodeFrame(frame, salt, at);
    if (length === undefined || !frame.equals(bytes.subarray(start + length, start + length + frame.length))) continue;
    yield { label: header.label, position: at, start, length };
    at = start + length;
  }
}

export class Census {
  readonly #byFile = new WeakMap<Buffer, readonly Block[]>();
  readonly #byBytes = new Map<string, Block | undefined>();

  constructor(private readonly key: ArchiveKey | undefined) {}

  async of(libraries: ReadonlyMap<Medium, Contents>): Promise<Blocks> {
    const blocks = new Map<string, Block>();
    for (const [medium, contents] of libraries) {
      for (const [name, bytes] of contents) {
        for (const block of this.#byFile.get(bytes) ?? (await this.#read(medium, name, bytes))) {
          blocks.set(placeOf(block), block);
        }
      }
    }
    return blocks;
  }

  async #read(medium: Medium, name: string, bytes: Buffer): Promise<readonly Block[]> {
    const blocks: Block[] = [];
    for (const span of spansOf(name, bytes)) {
      const payload = bytes.subarray(span.start, span.start + span.length);
      const key = `${placeOf(span)} ${span.length} ${checksum(payload)} ${checksum(payload.subarray(20))}`;
      if (!this.#byBytes.has(key)) this.#byBytes.set(key, await this.#decode({ medium, name, ...span }, payload));
      const block = this.#byBytes.get(key);
      if (block) blocks.push(block);
    }
    this.#byFile.set(bytes, blocks);
    return blocks;
  }

  async #decode(where: Span & Pick<Block, 'medium' | 'name'>, payload: Buffer): Promise<Block | undefined> {
    try {
      const { head, body } = decodeBlock(payload, where.label, where.position);
      const { store, epoch, id, batch } = head.segment;
      const { slices, intact } = await decodeSegment(head.segment, body, this.key);
      const chunks = new Set(batch ? [] : slices.map(({ sums }) => wholeSum(sums)));
      const kind = !batch
        ? 'data'
        : `${batch.checkpoint ? 'checkpoint' : `records ${batch.after % 1e9}`}..${batch.through % 1e9}`;
      const description = `${placeOf(where)}: ${kind} ${epoch}/${id} word ${head.after?.count}`;
      return intact ? { ...where, store, segment: id, metadata: batch !== null, chunks, description } : undefined;
    } catch (error) {
      if (error instanceof Corruption) return undefined;
      throw error;
    }
  }
}
