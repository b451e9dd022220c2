// Random work on a simulated store, with a record of what each instant showed. Every byte, name and value is a token.
import { constants, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { readWhole, type Directory } from '../../devices/disk/directory.js';
import type { FileSystem } from '../../fs/file-system.js';
import { isDirectory } from '../../fs/inode.js';
import { readFile } from '../../fs/posix/reading.js';
import { viewAt, walk } from '../../fs/view.js';
import { ROOT } from '../support/file-system.js';
import type { Store } from '../sim/store.js';

const TOKEN = /=\d{6}=/g;
const TOKEN_BYTES = 8;
const WRITING = { uid: 0, dropSetId: false };
export const DIRS = ['a', 'b', 'c'];

/** One name of a file at one instant. */
export interface Sight {
  readonly timeUs: number;
  readonly path: string;
  readonly dir: number;
  readonly ino: number;
  readonly bornUs: number;
  /** Its name, contents, link target and attribute. */
  readonly text: string;
}

export const tokensIn = (text: string): string[] => text.match(TOKEN) ?? [];
export const keyOf = ({ timeUs, path }: Sight): string => `${timeUs} ${path}`;

export async function sightsAt(fs: FileSystem, timeUs: number): Promise<Sight[]> {
  const view = viewAt(fs.tables, timeUs);
  const sights: Sight[] = [];
  for (const { path, dir, inode } of walk(view, view.inode(1)!, '')) {
    if (isDirectory(inode)) continue;
    const { ino, bornUs, target } = inode;
    const bytes = Buffer.alloc(target ? 0 : inode.size);
    await readFile(fs.hsm, view, ino, 0, bytes);
    const text = [path, bytes.toString('latin1'), target, view.xattr(ino, 'user.note')?.toString()].join(' ');
    sights.push({ timeUs, path, dir, ino, bornUs, text });
  }
  return sights;
}

/** The tokens that lie anywhere in a store's catalog files and in some directories. */
export function tokensOn({ options }: FileSystem, ...others: Directory[]): Set<string> {
  const { path } = options.catalog;
  const catalog = readdirSync(dirname(path)).filter((name) => name.startsWith(basename(path)));
  const files = [
    ...catalog.map((name) => readFileSync(join(dirname(path), name))),
    ...[options.directory, ...others].flatMap((some) => some.list().map((name) => readWhole(some, name)!)),
  ];
  return new Set(files.flatMap((bytes) => tokensIn(bytes.toString('latin1'))));
}

export class Life {
  instants: number[] = [];
  sights: Sight[] = [];
  /** The last name that each directory had. */
  readonly lastNames = new Map<number, string>();
  #count = 0;

  constructor(readonly store: Store) {}

  get present(): Sight[] {
    return this.sights.filter(({ timeUs }) => timeUs === this.instants.at(-1));
  }

  tokens(count = 1): string {
    return Array.from({ length: count }, () => `=${String(++this.#count).padStart(6, '0')}=`).join('');
  }

  async note(): Promise<void> {
    const { fs } = this.store;
    const timeUs = fs.timeline.now();
    this.instants.push(timeUs);
    this.sights.push(...(await this.store.run(sightsAt(fs, timeUs))));
    for (const { ino, name } of fs.present.view.list(1, '', 10)) this.lastNames.set(ino, name);
  }

  /** All that the instants of the record show now. */
  async shown(fs: FileSystem = this.store.fs): Promise<Sight[]> {
    const all: Sight[] = [];
    for (const timeUs of this.instants) all.push(...(await sightsAt(fs, timeUs)));
    return all;
  }

  async step(): Promise<void> {
    const { store } = this;
    const { random, vfs, fs } = store;
    const place = (path: string) => [store.node(dirname(path)), basename(path)] as const;
    const move = (from: string, to: string) => vfs.rename(...place(from), ...place(to), 'replace', ROOT);
    const dirs = await store.list('');
    const dir = random.pick(DIRS);
    const files = this.present.filter(({ ino }) => !fs.present.view.inode(ino)?.target).map(({ path }) => path);
    const [file, fresh] = [random.pick(files), `${dir}/${random.chance(0.5) ? this.tokens() : random.below(3)}`];
    const isFree = !this.present.some(({ path }) => path === fresh);
    const weights = {
      write: 3,
      patch: 4,
      save: 3,
      move: 2,
      link: 1,
      symlink: 1,
      clone: 2,
      note: 2,
      remove: 2,
      tree: 1,
    };
    const kind = file === undefined || !dirs.includes(dir) ? 'write' : random.weighted(weights);
    if (kind === 'write' && (isFree || files.includes(fresh)))
      await store.write(fresh, this.tokens(1 + random.below(12)));
    if (kind === 'patch') {
      const handle = vfs.open(store.node(file), constants.O_WRONLY, ROOT);
      const at = random.below(vfs.stat(handle.node).size / TOKEN_BYTES + 1) * TOKEN_BYTES;
      await store.run(Promise.resolve(handle.write(at, Buffer.from(this.tokens(1 + random.below(3))), WRITING)));
      handle.close();
    }
    if (kind === 'save') {
      const draft = `${dirname(file)}/${this.tokens()}`;
      await store.write(draft, this.tokens(4));
      await this.note();
      move(draft, file);
    }
    if (kind === 'move') move(file, fresh);
    if (kind === 'link' && isFree) vfs.link(store.node(file), ...place(fresh), ROOT);
    if (kind === 'symlink' && isFree)
      vfs.make(...place(fresh), { mode: constants.S_IFLNK | 0o777, target: this.tokens() }, ROOT);
    if (kind === 'clone' && isFree) {
      const from = vfs.open(store.node(file), constants.O_RDONLY, ROOT);
      const to = vfs.create(...place(fresh), 0o644, constants.O_WRONLY, ROOT);
      to.copyFrom(from, TOKEN_BYTES * random.below(2), 0, TOKEN_BYTES * (1 + random.below(6)), WRITING);
      for (const handle of [from, to]) handle.close();
    }
    if (kind === 'note') vfs.setXattr(store.node(file), { name: 'user.note', value: Buffer.from(this.tokens()) }, ROOT);
    if (kind === 'remove') vfs.remove(...place(random.pick(this.present).path), false, ROOT);
    if (kind === 'tree') {
      const free = DIRS.find((name) => !dirs.includes(name));
      if (free) move(dir, free);
      for (const { path } of free ? [] : this.present.filter((some) => dirname(some.path) === dir)) {
        vfs.remove(...place(path), false, ROOT);
        await this.note();
      }
      if (!free) vfs.remove(...place(dir), true, ROOT);
      const other = random.pick(dirs);
      if (!free && other !== dir && random.chance(0.7)) {
        await this.note();
        move(other, dir);
      }
    }
    await this.note();
  }
}
