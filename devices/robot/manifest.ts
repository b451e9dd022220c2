// library.json: what the cartridges cannot say about themselves.
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { parseJson } from '../../base/text/json.js';
import { type Directory, readWhole } from '../disk/directory.js';
import { NewerFormat } from '../../base/errors.js';
import { PRESET_NAMES } from './presets.js';

export const MANIFEST_NAME = 'library.json';
/** Version 2 adds `store`, and keeps out the releases that do not heed the last word. */
export const MANIFEST_VERSION = 2;
export const MOST_DRIVES = 256;

const versionSchema = z.object({ version: z.int() });
const manifestSchema = z.object({
  version: z.int().min(1),
  preset: z.enum(PRESET_NAMES),
  drives: z.int().min(1).max(MOST_DRIVES),
  labelPrefix: z.string().regex(/^[A-Z]{2}$/),
  epoch: z.int().min(0),
  writer: z.string(),
  store: z.string().optional(),
  cartridges: z.array(
    z.object({
      label: z.string().regex(/^[\w-]+$/),
      pool: z.string(),
      capacityBytes: z.int().positive(),
      exported: z.boolean(),
    }),
  ),
});
export type Manifest = z.infer<typeof manifestSchema>;

/** By their text. An idle daemon reads the same one at every look, and it may list thousands of cartridges. */
const parsed = new LRUCache<string, Readonly<Manifest>>({ max: 8 });

/** Undefined if it is lost or damaged. */
export function readManifest(directory: Directory): Readonly<Manifest> | undefined {
  const bytes = readWhole(directory, MANIFEST_NAME);
  if (!bytes) return undefined;
  const text = bytes.toString('latin1');
  if (parsed.has(text)) return parsed.get(text);
  const json = parseJson(bytes);
  const version = versionSchema.safeParse(json).data?.version ?? 0;
  if (version > MANIFEST_VERSION) {
    throw new NewerFormat(`${directory.path}/${MANIFEST_NAME}`, version, MANIFEST_VERSION);
  }
  const { data } = manifestSchema.safeParse(json);
  parsed.set(text, data);
  return data;
}

/** Blocks the thread: changes are rare, and this way two of them cannot interleave. */
export function writeManifest(directory: Directory, manifest: Manifest): void {
  const draft = `${MANIFEST_NAME}.new`;
  directory.remove(draft);
  const file = directory.create(draft);
  try {
    file.writeNow([Buffer.from(`${JSON.stringify(manifest, undefined, 2)}\n`)], 0);
    file.syncNow();
  } finally {
    file.close();
  }
  directory.rename(draft, MANIFEST_NAME);
  directory.syncNow();
}
