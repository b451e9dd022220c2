// What the kernel lets one user find and do on a real mount. It knows no rule of its own.
import { closeSync, constants, lstatSync, openSync, readdirSync, rmdirSync, unlinkSync, type Stats } from 'node:fs';
import { dirname, join } from 'node:path';
import koffi from 'koffi';
import { codeOf } from '../../../base/errors.js';
import { getAttribute } from '../../support/xattr.js';
import { as, type Identity } from '../identity.js';

const faccessat = koffi.load('libc.so.6').func('int faccessat(int, const char *, int, int)');
const [AT_FDCWD, AT_EACCESS] = [-100, 0x200];

/** An instant as `.at/` spells it, or undefined for the present. */
export type When = string | undefined;

function unlessRefused<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (!/^(EACCES|ENOENT|ENOTDIR)$/.test(codeOf(error) ?? '')) throw error;
    return undefined;
  }
}

/** It remembers its answers, so a change to the tree needs a new one. */
export class Kernel {
  readonly #known = new Map<string, unknown>();

  constructor(
    private readonly mnt: string,
    readonly who: Identity,
  ) {}

  stat(when: When, path: string) {
    return this.#ask('stat', when, path, (full) => lstatSync(full));
  }

  names(when: When, path: string) {
    return this.#ask('list', when, path, (full) => readdirSync(full));
  }

  reads(when: When, path: string) {
    return this.#ask('open', when, path, (full) => (closeSync(openSync(full, 'r')), true)) ?? false;
  }

  /** Whether the names of a directory can be listed, and one could be looked up. */
  lists(when: When, path: string) {
    const isEntered = (full: string) => lstatSync(join(full, 'absent'), { throwIfNoEntry: false }) === undefined;
    return this.names(when, path) !== undefined && this.#ask('enter', when, path, isEntered) === true;
  }

  attribute(when: When, path: string, name: string) {
    return this.#ask(name, when, path, (full) => {
      try {
        return getAttribute(full, name);
      } catch (error) {
        if (!/errno 13$/.test(String(error))) throw error;
        return undefined;
      }
    });
  }

  /** Whether one who knows the path `named` can learn of `path`. */
  discovers(when: When, path: string, named: string): boolean {
    const isKnown = (some: string): boolean =>
      some === '.' || `${named}/`.startsWith(`${some}/`) || (this.lists(when, dirname(some)) && isKnown(dirname(some)));
    return this.stat(when, path) !== undefined && isKnown(path);
  }

  /** A path, and all that `find` gets to below it. */
  walk(when: When, path: string, found = new Map<string, Stats>()) {
    const stat = this.stat(when, path);
    if (stat) found.set(path, stat);
    const names = stat?.isDirectory() && this.lists(when, path) ? this.names(when, path)! : [];
    for (const name of names) this.walk(when, join(path, name), found);
    return found;
  }

  copies(when: When, path: string) {
    const stat = this.stat(when, path);
    return stat?.isDirectory() ? this.lists(when, path) : stat?.isFile() ? this.reads(when, path) : stat !== undefined;
  }

  writesIn(path: string) {
    const wanted = constants.W_OK | constants.X_OK;
    return this.#ask('write', undefined, path, (full) => faccessat(AT_FDCWD, full, wanted, AT_EACCESS) === 0)!;
  }

  /** The call for the other type fails on that only once the kernel has found the removal allowed. */
  removes(path: string) {
    const stat = this.stat(undefined, path);
    const probe = (full: string) => {
      try {
        (stat!.isDirectory() ? unlinkSync : rmdirSync)(full);
      } catch (error) {
        return /^(EISDIR|ENOTDIR)$/.test(codeOf(error)!);
      }
      throw new Error(`the probe removed ${path}`);
    };
    return stat !== undefined && this.#ask('remove', undefined, path, probe)!;
  }

  #ask<T>(question: string, when: When, path: string, ask: (full: string) => T): T | undefined {
    const full = when === undefined ? join(this.mnt, path) : join(this.mnt, '.at', when, path);
    const key = `${question} ${full}`;
    if (!this.#known.has(key))
      this.#known.set(
        key,
        as(this.who, () => unlessRefused(() => ask(full))),
      );
    return this.#known.get(key) as T | undefined;
  }
}
