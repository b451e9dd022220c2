// What a call of the page is, and what it works with.
import { z } from 'zod';
import { splitPath } from '../base/text/names.js';
import type { Client } from '../daemon/methods/index.js';
import { bytesShape } from '../daemon/methods/method.js';
import { findAccount } from '../fs/query/conditions/accounts.js';
import { isSpecialName } from '../fs/special/names.js';

export interface Context {
  readonly client: Client;
  /** For reads of contents, which may wait for a cartridge and so must not stand in the way of the rest. */
  readonly readers: Client;
  /** Aborted when the browser has gone. */
  readonly signal: AbortSignal;
}

export interface PageCall<Shape extends z.ZodType, Result> {
  readonly params: Shape;
  run(context: Context, params: z.output<Shape>): Result | Promise<Result>;
}

export function pageCall<Fields extends z.ZodRawShape, Result>(
  fields: Fields,
  run: PageCall<z.ZodObject<Fields>, Result>['run'],
): PageCall<z.ZodObject<Fields>, Result> {
  return { params: z.object(fields), run };
}

export async function accountName(database: 'passwd' | 'group', id: number): Promise<string> {
  return (await findAccount(database, String(id)).catch(() => undefined))?.name ?? String(id);
}

export const pathShape = bytesShape.refine((path) => {
  const names = splitPath(path);
  return names.join('/') === path && !names.includes('..') && !isSpecialName(names[0] ?? '');
}, "It must lead down from the mount's root, and not into a special folder.");

export const timeShape = z.string().max(1024);
