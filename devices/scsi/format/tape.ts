// A cartridge in a drive, for as long as nothing disturbs that drive: its label, its blocks, and the writing of both.
import { randomBytes } from 'node:crypto';
import { assert, must } from '../../../base/assert.js';
import { totalLength } from '../../disk/parts.js';
import { isFault } from '../../library-errors.js';
import { ScsiError } from '../commands/trouble.js';
import type { TapeDrive } from '../drive/drive.js';
import type { Medium } from '../drive/medium.js';
import { encodeIndex } from './block-index.js';
import { BLANK, encodeLabel, LABEL_RECORDS, readStart, unreadable, type LabelText, type Sight } from './label.js';
import { TapeReader } from './reader.js';
import { endOf, RECORD_BYTES, recordsOf, STAMP_BYTES, tapeBytes, type BlockHeader, type Kind } from './record.js';
import { emptyContents, findTail, survey, type Contents } from './survey.js';

const UNKNOWN_MEDIUM = { writeProtected: false, writeOnce: false, partitioned: false, capacityBytes: undefined };

/** It writes only at the end of the data, but for a label. Whether it may write at all is for its caller to say. */
export class Tape {
  /** The blocks that wait for `commit`. While there are any, the head is behind the last, and stays there. */
  pending: number[] = [];
  /** Whether the early warning has come. */
  warned = false;
  /** Undefined until they are asked for, since the end of the tape is a minute away. */
  contents: Contents | undefined;
  readonly #disturbances: number;
  readonly #room = Buffer.alloc(RECORD_BYTES);
  #reader: TapeReader | undefined;
  /** Of what is at its start, even if that counts as blank. */
  #stamp: string;
  #failed = false;

  private constructor(
    private readonly drive: TapeDrive,
    public medium: Medium,
    public sight: Sight,
    private readonly signal: AbortSignal,
  ) {
    this.#disturbances = drive.disturbances;
    this.#stamp = sight.stamp;
    if (sight.kind === 'varve') this.#reader = new TapeReader(drive, sight.label, sight.stamp);
  }

  /** Reads the start of the cartridge in a drive that is ready. */
  static async open(drive: TapeDrive, signal: AbortSignal): Promise<Tape> {
    const medium = await drive.medium();
    const tape = new Tape(drive, medium, await readStart(drive, medium), signal);
    if (tape.sight.kind === 'varve' && tape.sight.store === '') await tape.survey();
    tape.#noteIfBlank();
    return tape;
  }

  /** For a cartridge that the drive cannot load. */
  static unusable(drive: TapeDrive, signal: AbortSignal): Tape {
    return new Tape(drive, { ...UNKNOWN_MEDIUM, serial: '' }, unreadable(), signal);
  }

  /** Once it is not, its pending blocks are lost, and the cartridge must be opened anew. */
  get isValid(): boolean {
    return !this.#failed && this.drive.disturbances === this.#disturbances;
  }

  /** Whether it is known to hold a label and nothing else. */
  get isBare(): boolean {
    const { next = Infinity } = this.contents ?? {};
    return next <= LABEL_RECORDS && this.contents?.spentBytes === 0 && this.contents.positions.length === 0;
  }

  invalidate(): void {
    this.#failed = true;
  }

  requireValid(): void {
    if (!this.isValid)
      throw new ScsiError('reset', 'drive', `The drive ${this.drive.serial} was disturbed. Try again.`);
  }

  /** Only for a tape with a label. */
  async survey(known?: Pick<Contents, 'index' | 'end'>): Promise<Contents> {
    return (this.contents ??= await survey(this.#labelled(), known));
  }

  async read(position: number, maxBytes?: number): Promise<Buffer> {
    assert(this.pending.length === 0, 'blocks are committed before the head leaves them');
    try {
      return (await this.#labelled().block('data', position, maxBytes)).bytes;
    } catch (error) {
      // A copy must not count as bad because another cartridge was read in its place.
      if (isFault(error, 'bad-block') && !(error instanceof ScsiError)) await this.#requireSame();
      throw error;
    }
  }

  /** Destroys all that the cartridge holds. It is durable with the next `commit`. */
  async writeLabel(text: LabelText): Promise<void> {
    const { drive } = this;
    const stamp = randomBytes(STAMP_BYTES).toString('hex');
    const bytes = encodeLabel(text);
    await this.#writing(async () => {
      await drive.lock(true);
      await this.#requireSame();
      if (this.medium.partitioned) {
        await drive.load();
        await drive.format();
        this.medium = await drive.medium();
      }
      await drive.rewind();
      for (let start = 0; start < LABEL_RECORDS; start++) {
        await this.#put({ kind: 'label', stamp, start, lengthBytes: bytes.length, index: 0 }, [bytes]);
      }
    });
    this.sight = { kind: 'varve', stamp, ...text };
    this.#stamp = stamp;
    this.#reader = new TapeReader(drive, text.label, stamp);
    this.contents = emptyContents(LABEL_RECORDS);
    this.warned = false;
  }

  /** As `writeLabel`, and durable at once. */
  async erase(text: LabelText): Promise<void> {
    this.pending = [];
    await this.writeLabel(text);
    await this.#writing(() => this.#sync());
    this.#noteIfBlank();
  }

  /** Uses up the next position. */
  async skip(): Promise<void> {
    await this.#writing(() => this.#add('filler', []));
  }

  /** False if the early warning has cut the block short, so that it does not count. */
  async append(parts: readonly Buffer[]): Promise<boolean> {
    const { block, whole } = await this.#writing(() => this.#add('data', parts));
    if (whole) this.pending.push(block.start);
    return whole;
  }

  /** Makes the pending blocks durable, and lists them. */
  async commit(): Promise<void> {
    const contents = this.#surveyed();
    const positions = contents.positions.concat(this.pending);
    await this.#writing(async () => {
      const { block } = await this.#add('index', [encodeIndex({ positions, spentBytes: contents.spentBytes })]);
      await this.#sync();
      this.contents = { ...contents, positions, index: block.start, end: endOf(block), usedBytes: contents.spentBytes };
      this.pending = [];
    });
  }

  /** A label of no store, alone, is what a self-test or the erase of a stranger's cartridge leaves. */
  #noteIfBlank(): void {
    if (this.sight.kind === 'varve' && this.sight.store === '' && this.isBare) this.sight = BLANK;
  }

  async #sync(): Promise<void> {
    await this.drive.sync();
    await this.drive.lock(false);
  }

  async #add(kind: Kind, parts: readonly Buffer[]): Promise<{ block: BlockHeader; whole: boolean }> {
    const contents = this.#surveyed();
    const start = must(contents.next, 'a tape is written only if the end of its data is known');
    await this.#reach(start);
    await this.drive.lock(true);
    const block = { kind, stamp: this.sight.stamp, start, lengthBytes: totalLength(parts), index: contents.index };
    contents.next = await this.#put(block, parts);
    const whole = contents.next === endOf(block);
    contents.spentBytes += whole ? tapeBytes(block.lengthBytes) : (contents.next - start) * RECORD_BYTES;
    return { block, whole };
  }

  /** Resolves with the number of the next record. What room the early warning leaves is kept for an index. */
  async #put(block: BlockHeader, parts: readonly Buffer[]): Promise<number> {
    let next = block.start;
    for (const record of recordsOf(block, parts, this.#room)) {
      this.signal.throwIfAborted();
      const { warned } = await this.drive.write(record);
      next++;
      this.warned ||= warned;
      if (warned && block.kind === 'data') break;
    }
    return next;
  }

  /** A write anywhere else would make all that follows unreadable, so the head's place is checked before each block. */
  async #reach(next: number): Promise<void> {
    const { drive } = this;
    const streaming = this.pending.length > 0;
    if (drive.position === next) {
      const told = await drive.tell();
      if (told === next || (told === undefined && streaming)) return;
    }
    if (streaming || (await findTail(this.#labelled()))?.next !== next) throw this.#changed();
    if (drive.position !== next) await drive.toEnd();
    if (((await drive.tell()) ?? next) !== next) throw this.#changed();
    drive.position = next;
  }

  /** Not every device reports that its cartridge was changed. */
  async #requireSame(): Promise<void> {
    if ((await readStart(this.drive, this.medium)).stamp !== this.#stamp) throw this.#changed();
  }

  #changed(): ScsiError {
    // The drive may have been reset, and have told another program.
    this.drive.disturb();
    const finding = `The tape in drive ${this.drive.serial} is not as Varve left it, and was not written.`;
    return new ScsiError('reset', 'drive', `${finding} Stop whatever else uses the drive.`);
  }

  /** After a failure it is not known what reached the tape. */
  async #writing<T>(work: () => Promise<T>): Promise<T> {
    this.requireValid();
    try {
      return await work();
    } catch (error) {
      this.#failed = true;
      throw error;
    }
  }

  #labelled(): TapeReader {
    return must(this.#reader, 'only a tape with a label has blocks');
  }

  #surveyed(): Contents {
    return must(this.contents, 'a tape is surveyed before it is written');
  }
}
