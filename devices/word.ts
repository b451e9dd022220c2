// A library's last word: the one value by which a store tells whether another has written since it did.
import { crc32c } from '@node-rs/crc32';
import { z } from 'zod';
import { NewerFormat } from '../base/errors.js';
import { parseJson } from '../base/text/json.js';

const WORD_VERSION = 1;
const whole = z.int().min(0);

const wordShape = z.object({
  store: z.string(),
  /** Higher in each word of a store than in all that it has said or inherited. */
  count: whole,
  /** Random, so that two copies of one store never say the same word. */
  token: z.string(),
  /** The latest metadata in the archive: the epoch that wrote it, its last record, and the cartridges that it needs. */
  epoch: whole,
  through: whole,
  labels: z.array(z.string()),
});

const versionShape = z.object({ version: z.int() });
const storedShape = wordShape.extend({ sum: whole });

export type Word = z.infer<typeof wordShape>;

function sumOf({ store, count, token, epoch, through, labels }: Word): number {
  return crc32c(JSON.stringify([store, count, token, epoch, through, labels]));
}

export function encodeWord(word: Word): Buffer {
  return Buffer.from(`${JSON.stringify({ version: WORD_VERSION, ...word, sum: sumOf(word) })}\n`);
}

/** Undefined if it is damaged. The cartridges then say what the word would have said. */
export function decodeWord(bytes: Buffer, what: string): Word | undefined {
  const json = parseJson(bytes);
  const version = versionShape.safeParse(json).data?.version ?? 0;
  if (version > WORD_VERSION) throw new NewerFormat(what, version, WORD_VERSION);
  const { sum, ...word } = storedShape.safeParse(json).data ?? {};
  return 'token' in word && sum === sumOf(word) ? word : undefined;
}
