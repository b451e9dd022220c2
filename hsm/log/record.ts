import { Packr } from 'msgpackr';
import { z } from 'zod';
import { Corruption, messageOf } from '../../base/errors.js';

/** One step of a change: its name, then its arguments. */
export type Op = readonly [name: string, ...args: unknown[]];

/** An atomic change. Time 0 marks a local record, which describes this machine's cache and is never archived. */
export type LogRecord = readonly [timeUs: number, uid: number, ops: readonly Op[]];

export interface Stamp {
  readonly timeUs: number;
  readonly uid: number;
}

/** The arguments of each op of a layer, by name. */
export type OpShapes = Readonly<Record<string, z.ZodType<unknown[]>>>;

export type OpOf<Shapes extends OpShapes> = {
  [Name in keyof Shapes & string]: readonly [Name, ...z.infer<Shapes[Name]>];
}[keyof Shapes & string];

export type Appliers<Shapes extends OpShapes> = {
  readonly [Name in keyof Shapes]: (args: z.infer<Shapes[Name]>, stamp: Stamp) => void;
};

export const whole = z.number().int().nonnegative();
export const binary = z.instanceof(Buffer);
export const flag = z.union([z.literal(0), z.literal(1)]);

const packr = new Packr({ useRecords: false, int64AsType: 'number' });
const recordShape = z.tuple([whole, whole, z.array(z.tuple([z.string()], z.unknown()))]);

export function encode(value: unknown): Buffer {
  return packr.pack(value);
}

/** Decodes MessagePack values that lie end to end, and checks each. */
export function decodeAll<T>(bytes: Buffer, shape: z.ZodType<T>, what: string): T[] {
  try {
    return bytes.length === 0 ? [] : (packr.unpackMultiple(bytes) as unknown[]).map((value) => shape.parse(value));
  } catch (error) {
    const cause = error instanceof z.ZodError ? error.issues[0]?.message : messageOf(error);
    throw new Corruption(`Malformed ${what}: ${cause}`);
  }
}

export function decodeOne<T>(bytes: Buffer, shape: z.ZodType<T>, what: string): T {
  const values = decodeAll(bytes, shape, what);
  if (values.length !== 1) throw new Corruption(`Malformed ${what}: ${values.length} values in place of one`);
  return values[0]!;
}

type Applier = (args: unknown[], stamp: Stamp) => void;

/** Every op that a record may hold. Live operation, recovery, rebuild and followers all apply records through it. */
export class OpTable {
  readonly #kinds = new Map<string, { shape: z.ZodType; apply: Applier }>();

  define<Shapes extends OpShapes>(shapes: Shapes, appliers: Appliers<Shapes>): void {
    for (const [name, shape] of Object.entries(shapes)) {
      if (this.#kinds.has(name)) throw new Error(`op ${name} is defined twice`);
      this.#kinds.set(name, { shape, apply: appliers[name] as Applier });
    }
  }

  apply([timeUs, uid, ops]: LogRecord): void {
    const stamp = { timeUs, uid };
    for (const op of ops) this.#kinds.get(op[0])!.apply(op.slice(1), stamp);
  }

  decode(bytes: Buffer): LogRecord[] {
    const records = decodeAll(bytes, recordShape, 'record');
    for (const [name, ...args] of records.flatMap((record) => record[2])) {
      const shape = this.#kinds.get(name)?.shape;
      if (!shape?.safeParse(args).success) {
        throw new Corruption(`Malformed record: ${shape ? 'bad arguments to' : 'unknown'} op ${JSON.stringify(name)}`);
      }
    }
    return records;
  }
}
