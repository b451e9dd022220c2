// Records: how they are encoded, checked and applied.
import { Packr } from 'msgpackr';
import { z } from 'zod';
import { firstOf, must } from '../../base/assert.js';
import { Corruption, messageOf } from '../../base/errors.js';
import type { FieldsOf, Op, OpShape, OpShapes } from './op.js';
import { faultInPacked } from './plain.js';

/** An atomic change. Time 0 marks a local record, which describes this machine's cache and is never archived. */
export type LogRecord = readonly [timeUs: number, uid: number, ops: readonly Op[]];

export function timeOf([timeUs]: LogRecord): number {
  return timeUs;
}

export function opsOf([, , ops]: LogRecord): readonly Op[] {
  return ops;
}

export interface Stamp {
  readonly timeUs: number;
  readonly uid: number;
}

export type Appliers<Shapes extends OpShapes> = {
  readonly [Name in keyof Shapes]: (fields: FieldsOf<Shapes[Name]>, stamp: Stamp) => void;
};

export const whole = z.number().int().nonnegative();
export const binary = z.instanceof(Buffer);
export const flag = z.union([z.literal(0), z.literal(1)]);

const packr = new Packr({ useRecords: false, int64AsType: 'number' });
const recordShape = z.tuple([whole, whole, z.array(z.tuple([z.string()], z.unknown()))]);

export function encode(value: unknown): Buffer {
  return packr.pack(value);
}

/** Decodes MessagePack values that lie end to end, and checks each. `mostValues` counts those within lists too. */
export function decodeAll<T>(bytes: Buffer, shape: z.ZodType<T>, what: string, mostValues = Infinity): T[] {
  const fault = faultInPacked(bytes, mostValues);
  if (fault) throw new Corruption(`Malformed ${what}: ${fault}`);
  try {
    return bytes.length === 0 ? [] : (packr.unpackMultiple(bytes) as unknown[]).map((value) => shape.parse(value));
  } catch (error) {
    const cause = error instanceof z.ZodError ? error.issues[0]?.message : messageOf(error);
    throw new Corruption(`Malformed ${what}: ${cause}`);
  }
}

export function decodeOne<T>(bytes: Buffer, shape: z.ZodType<T>, what: string, mostValues?: number): T {
  const values = decodeAll(bytes, shape, what, mostValues);
  if (values.length !== 1) throw new Corruption(`Malformed ${what}: ${values.length} values in place of one`);
  return firstOf(values);
}

type Applier = (fields: object, stamp: Stamp) => void;

/** Every op that a record may hold. Live operation, recovery, rebuild and followers all apply records through it. */
export class OpTable {
  readonly #kinds = new Map<string, { shape: OpShape; apply: Applier }>();

  define<Shapes extends OpShapes>(shapes: Shapes, appliers: Appliers<Shapes>): void {
    for (const [name, shape] of Object.entries(shapes)) {
      if (this.#kinds.has(name)) throw new Error(`op ${name} is defined twice`);
      this.#kinds.set(name, { shape, apply: appliers[name] as Applier });
    }
  }

  apply([timeUs, uid, ops]: LogRecord): void {
    const stamp = { timeUs, uid };
    for (const op of ops) {
      const [name] = op;
      const { shape, apply } = must(this.#kinds.get(name), 'each op that is applied has been defined');
      apply(shape.read(op), stamp);
    }
  }

  decode(bytes: Buffer): LogRecord[] {
    const records = decodeAll(bytes, recordShape, 'record');
    for (const [name, ...args] of records.flatMap(opsOf)) {
      const shape = this.#kinds.get(name)?.shape;
      if (!shape?.stored.safeParse(args).success) {
        throw new Corruption(`Malformed record: ${shape ? 'bad arguments to' : 'unknown'} op ${JSON.stringify(name)}`);
      }
    }
    return records;
  }
}
