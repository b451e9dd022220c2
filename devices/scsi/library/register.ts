// The register: what this machine remembers of a library, so that it can answer without a drive.
//
// It lies outside the store, so an older copy of the store meets the newer word. It is only a memory: each cartridge is
// compared with it when it is loaded, and one that it lacks is unread.
import { z } from 'zod';
import { messageOf } from '../../../base/errors.js';
import { parseJson } from '../../../base/text/json.js';
import { Turns } from '../../../base/waiting.js';
import { readWhole, type Directory } from '../../disk/directory.js';
import { LibraryError, type Claimant } from '../../library.js';
import { LABEL } from '../format/label.js';

const whole = z.int().min(0);

const entryShape = z.object({
  /** Without one, it is in the first pool that names the library. */
  pool: z.string().optional(),
  /** What follows is then only what it held before. */
  unread: z.boolean(),
  /** Empty if it is blank, and has no label on its tape. */
  stamp: z.string(),
  store: z.string(),
  foreign: z.string().optional(),
  index: whole,
  end: whole,
  usedBytes: whole,
  capacityBytes: whole.optional(),
  writeOnce: z.boolean().optional(),
  /** It takes no more blocks until it is erased. */
  closed: z.boolean().optional(),
  /** What a drive has said of it that calls for its replacement. */
  worn: z.string().optional(),
  /** `leaving` is yet to be handed out, and `returning` to be taken in. */
  away: z.enum(['leaving', 'out', 'returning']).optional(),
});

const claimShape = z.object({ epoch: whole, writer: z.string(), store: z.string().optional() });

export type Entry = Readonly<z.infer<typeof entryShape>>;

export const UNREAD: Entry = { unread: true, stamp: '', store: '', index: 0, end: 0, usedBytes: 0 };

const ENTRY_SUFFIX = '.cartridge';
const CLAIM_NAME = 'claim.json';

export function fromRegisterError(error: unknown, { path }: Directory): LibraryError {
  if (error instanceof LibraryError) return error;
  return new LibraryError('unreachable', `Cannot use the register in ${path}: ${messageOf(error)}. Check its disk.`);
}

export class Register {
  #entries = new Map<string, Entry>();
  /** On a person's word, and only for this process. */
  readonly #assumed = new Map<string, Entry>();
  /** Entries that are newer here than in their files. */
  readonly #unsaved = new Set<string>();
  readonly #writing = new Turns();

  constructor(readonly directory: Directory) {}

  labels(): string[] {
    return [...new Set([...this.#entries.keys(), ...this.#assumed.keys()])];
  }

  has(label: string): boolean {
    return this.#entries.has(label) || this.#assumed.has(label);
  }

  get(label: string): Entry {
    return this.#entries.get(label) ?? this.#assumed.get(label) ?? UNREAD;
  }

  assume(label: string, entry: Entry | undefined): void {
    if (entry) this.#assumed.set(label, entry);
    else this.#assumed.delete(label);
  }

  /** It holds at once, and is durable after `save`. */
  set(label: string, change: Partial<Entry>): void {
    const before = this.get(label);
    const same = Object.entries(change).every(([key, value]) => before[key as keyof Entry] === value);
    if (same && this.#entries.has(label)) return;
    this.#entries.set(label, { ...before, ...change });
    this.#unsaved.add(label);
  }

  save(): Promise<void> {
    return this.#writing.take(async () => {
      for (const label of [...this.#unsaved]) {
        const entry = this.get(label);
        await this.#replace(label + ENTRY_SUFFIX, entry);
        if (entry === this.get(label)) this.#unsaved.delete(label);
      }
    });
  }

  /** Takes in what other processes have noted. An entry that is damaged counts as unread. */
  reload(): void {
    try {
      const names = this.directory.list().filter((name) => name.endsWith(ENTRY_SUFFIX));
      const labels = names.map((name) => name.slice(0, -ENTRY_SUFFIX.length)).filter((label) => LABEL.test(label));
      const saved = labels.map((label) => [label, this.#read(label + ENTRY_SUFFIX, entryShape) ?? UNREAD] as const);
      const unsaved = [...this.#entries].filter(([label]) => this.#unsaved.has(label));
      // A register that is deleted under a mount must not take the cartridges with it.
      this.#entries = new Map([...this.#entries, ...saved, ...unsaved]);
    } catch (error) {
      throw fromRegisterError(error, this.directory);
    }
  }

  claimant(): Claimant {
    return this.#read(CLAIM_NAME, claimShape) ?? { epoch: 0, writer: '' };
  }

  /** The caller holds the directory's lock alone. */
  setClaimant(claimant: Claimant): Promise<void> {
    return this.#replace(CLAIM_NAME, claimant);
  }

  #read<T>(name: string, shape: z.ZodType<T>): T | undefined {
    try {
      const bytes = readWhole(this.directory, name);
      return bytes && shape.safeParse(parseJson(bytes)).data;
    } catch (error) {
      throw fromRegisterError(error, this.directory);
    }
  }

  async #replace(name: string, value: object): Promise<void> {
    const { directory } = this;
    const draft = `${name}.new`;
    try {
      directory.remove(draft);
      const file = directory.create(draft);
      try {
        file.writeNow([Buffer.from(`${JSON.stringify(value)}\n`)], 0);
        await file.sync();
      } finally {
        file.close();
      }
      directory.rename(draft, name);
      await directory.sync();
    } catch (error) {
      throw fromRegisterError(error, directory);
    }
  }
}
