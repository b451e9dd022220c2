// Ops are stored as lists. Each one's shape names its arguments once, and all code reads them by those names.
import { z } from 'zod';

/** One step of a change as it is stored: its name, then its arguments. */
export type Op = readonly [name: string, ...args: unknown[]];

export interface OpShape<Args extends unknown[] = unknown[], Fields extends object = object> {
  /** Checks the arguments of an op that was read from a disk or from the archive. */
  readonly stored: z.ZodType<Args>;
  /** Gives a new object each time. */
  readonly read: (op: Op) => Fields;
}

/** The ops of a layer, by name. */
export type OpShapes = Readonly<Record<string, OpShape>>;

export type FieldsOf<Shape extends OpShape> = ReturnType<Shape['read']>;

export type OpOf<Shapes extends OpShapes> = {
  [Name in keyof Shapes & string]: readonly [Name, ...z.infer<Shapes[Name]['stored']>];
}[keyof Shapes & string];

/** An op's arguments by name, and under `is` the name of the op. */
export type NamedOp<Shapes extends OpShapes> = {
  [Name in keyof Shapes & string]: { readonly is: Name } & FieldsOf<Shapes[Name]>;
}[keyof Shapes & string];

/** An object with one key: the argument's name, and what it must be. */
type Arg = Readonly<Record<string, z.ZodType>>;
type TypeOf<One> = Extract<One[keyof One], z.ZodType>;
type Stored<Args extends Arg[]> = z.infer<z.ZodTuple<{ [At in keyof Args]: TypeOf<Args[At]> }, null>>;
type Named<Args extends Arg[]> = { readonly [One in Args[number] as keyof One]: z.infer<TypeOf<One>> };

/** The shape of an op with these arguments, in the order in which they are stored. */
export function args<Args extends Arg[]>(...list: Args): OpShape<Stored<Args>, Named<Args>> {
  const names = list.flatMap((arg) => Object.keys(arg));
  const types = list.flatMap((arg) => Object.values(arg)) as [z.ZodType];
  return {
    stored: z.tuple(types) as z.ZodType as z.ZodType<Stored<Args>>,
    read(op) {
      const fields: Record<string, unknown> = {};
      let at = 0;
      for (const name of names) fields[name] = op[++at];
      return fields as Named<Args>;
    },
  };
}

export function readOp<Shapes extends OpShapes>(shapes: Shapes, op: OpOf<Shapes>): NamedOp<Shapes>;
/** Undefined for an op that is not one of `shapes`. */
export function readOp<Shapes extends OpShapes>(shapes: Shapes, op: Op): NamedOp<Shapes> | undefined;
export function readOp<Shapes extends OpShapes>(shapes: Shapes, op: Op): NamedOp<Shapes> | undefined {
  const [name] = op;
  const fields: { is?: string } | undefined = shapes[name]?.read(op);
  if (fields) fields.is = name;
  return fields as NamedOp<Shapes> | undefined;
}

/** The arguments of each op that has this name. */
export function* opsNamed<Shapes extends OpShapes, Name extends keyof Shapes & string>(
  shapes: Shapes,
  wanted: Name,
  ops: Iterable<Op>,
): Generator<FieldsOf<Shapes[Name]>> {
  const { read } = shapes[wanted] as OpShape;
  for (const op of ops) {
    const [name] = op;
    if (name === wanted) yield read(op) as FieldsOf<Shapes[Name]>;
  }
}
