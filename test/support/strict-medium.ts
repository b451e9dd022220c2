// A medium that grants callers nothing beyond the interface. Positions count records, unflushed blocks can be neither
// listed nor read, data must be requested before it is read, and there is no changer.
import { closedError, fencedError, offlineError, overtakenError } from '../../devices/library-errors.js';
import {
  LibraryError,
  type Library,
  type NewBlock,
  type Traits,
  type Transfer,
  zeroCounters,
} from '../../devices/library.js';
import type { Word } from '../../devices/word.js';

interface Block {
  readonly bytes: Buffer;
  readable: boolean;
  flushed: boolean;
}

export function strictMedia(labels: string[], capacityBytes: number) {
  const tapes = new Map(labels.map((label) => [label, { erasures: 0, blocks: [] as Block[] }]));
  return { tapes, capacityBytes, epoch: 0, writer: '', word: undefined as Word | undefined };
}

export class StrictMedium implements Library {
  readonly location = 'strict:';
  readonly disk = 'strict';
  readonly traits: Traits = {
    seekCost: 'high',
    deletion: 'cartridge',
    readsByRequest: true,
    space: 'own',
    supply: 'fixed',
    remote: false,
    portable: true,
    flushBytes: 2 ** 35,
  };
  readonly counters = zeroCounters();
  flushes = 0;
  /** Asked before each flush. A cartridge for which it is true loses its unflushed blocks. */
  fails: (label: string, positions: readonly number[]) => boolean = () => false;
  #claim = { epoch: 0, writer: '' };
  #said: string | undefined;
  #closed = false;

  constructor(private readonly media: ReturnType<typeof strictMedia>) {}

  cartridges() {
    return [...this.media.tapes].map(([label, { erasures, blocks }]) => ({
      label,
      pool: 'main',
      capacityBytes: this.media.capacityBytes,
      usedBytes: blocks.reduce((sum, { bytes }) => sum + bytes.length + 1, 0),
      stamp: String(erasures),
      end: blocks.length,
      place: 'slot' as const,
    }));
  }

  drives = () => [0, 1].map(() => ({ working: true, loaded: undefined, head: 0 }));
  freeBytes = () => Infinity;
  refresh = async () => {};
  epoch = async () => this.media.epoch;
  lastWord = async () => this.media.word;
  estimateSeconds = (transfers: readonly Transfer[]) =>
    transfers.reduce((sum, some) => sum + some.lengthBytes / 1e8, 0);

  async positions(_drive: number, label: string) {
    return (await this.#load(label)).blocks.flatMap(({ flushed }, position) => (flushed ? [position] : []));
  }

  async request(label: string, position: number) {
    const block = (await this.#load(label)).blocks[position];
    if (block) block.readable = true;
  }

  async read(_drive: number, label: string, position: number, maxBytes?: number) {
    const block = (await this.#load(label)).blocks[position];
    if (!block?.flushed) throw new LibraryError('bad-block', `Cartridge ${label} has no block ${position}.`);
    if (!block.readable) throw new LibraryError('cold', `Block ${position} of ${label} was read without a request.`);
    const bytes = Buffer.from(block.bytes.subarray(0, maxBytes));
    this.counters.blocksRead++;
    this.counters.bytesRead += bytes.length;
    return bytes;
  }

  async append(_drive: number, label: string, { build, metadata = false }: NewBlock) {
    const { blocks } = await this.#load(label);
    this.#checkFence();
    const bytes = Buffer.concat(build(blocks.length));
    const { usedBytes } = this.cartridges().find((some) => some.label === label)!;
    if (usedBytes + bytes.length >= this.media.capacityBytes)
      throw new LibraryError('end-of-tape', `${label} is full.`);
    this.counters.bytesWritten += bytes.length;
    return blocks.push({ bytes, readable: metadata, flushed: false }) - 1;
  }

  async flush(label: string, positions: readonly number[]) {
    const { blocks } = await this.#load(label);
    this.flushes++;
    if (this.fails(label, positions)) throw new LibraryError('bad-block', `Cartridge ${label} lost its last blocks.`);
    for (const position of positions) blocks[position]!.flushed = true;
  }

  async erase(_drive: number, label: string) {
    const tape = await this.#load(label);
    this.#checkFence();
    Object.assign(tape, { erasures: tape.erasures + 1, blocks: [] });
  }

  async claim(epoch: number, writer: string) {
    this.#claim = { epoch, writer };
    if (epoch > this.media.epoch) Object.assign(this.media, this.#claim);
    this.#checkClaim();
  }

  async say(word: Word, mayFollow: (last: Word) => boolean) {
    this.#checkClaim();
    if (this.media.word && !mayFollow(this.media.word)) throw overtakenError(this.location);
    this.media.word = word;
    this.#said = word.token;
  }

  async close() {
    this.#closed = true;
  }

  async #load(label: string) {
    await Promise.resolve();
    if (this.#closed) throw closedError(this.location);
    const tape = this.media.tapes.get(label);
    if (!tape) throw offlineError(label, 'missing');
    this.counters.simulatedSeconds++;
    return tape;
  }

  #checkClaim() {
    const { epoch, writer } = this.media;
    if (epoch !== this.#claim.epoch || writer !== this.#claim.writer)
      throw fencedError(this.location, this.#claim.epoch, epoch);
  }

  #checkFence() {
    this.#checkClaim();
    if (this.#said !== undefined && this.#said !== this.media.word?.token) throw overtakenError(this.location);
  }
}
