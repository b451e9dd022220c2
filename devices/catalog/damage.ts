// What is said of a damaged catalog.
import { dirname } from 'node:path';
import { codeOf, Errno } from '../../base/errors.js';

/** Not a `Corruption`, which callers take to be about the slice or block that they asked for. */
export class CatalogDamage extends Errno {
  constructor(
    path: string,
    readonly fault: string,
  ) {
    super(
      'EIO',
      `The catalog ${path} is damaged (${fault}). It was left as it is. ` +
        `With the store unmounted, run \`varve repair ${dirname(path)}\`.`,
    );
  }
}

export function isCatalogDamage(error: unknown): boolean {
  return error instanceof CatalogDamage || /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? '');
}

export function catalogDamage(path: string, fault: string): CatalogDamage {
  return new CatalogDamage(path, fault);
}
