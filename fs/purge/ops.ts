// The ops that forget part of one file's past. None holds a name, since a name may be what is being purged.
import { z } from 'zod';
import { args, flag, whole, type OpOf } from '../../hsm/index.js';

const span = z.tuple([whole, whole]);

export const forgettingShapes = {
  cut: args({ ino: whole }, { spans: z.array(span) }),
  expunge: args({ ino: whole }),
  unname: args({ ino: whole }, { names: z.array(z.tuple([whole, whole, whole])) }),
  strip: args({ ino: whole }, { fromUs: whole }, { toUs: whole }),
  fold: args({ ino: whole }, { ends: z.array(whole) }),
  remnant: args({ slices: z.array(whole) }, { pending: flag }),
  reslice: args({ from: whole }, { to: whole }),
  forgot: args({ purge: flag }),
};

export type ForgettingOp = OpOf<typeof forgettingShapes>;
