// A small tree with a random past, made by root on a real mount. No two of its files have the same name or size.
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import koffi from 'koffi';
import { ACCESS_ACL, encodeAcl } from '../../../fs/posix/acl.js';
import type { Random } from '../../sim/random.js';
import { instant } from '../../support/mount.js';
import { setAttribute } from '../../support/xattr.js';
import type { Identity } from '../identity.js';

const setxattr = koffi.load('libc.so.6').func('int setxattr(const char *, const char *, void *, size_t, int)');
const UIDS = [2001, 2002, 2003];
const GIDS = [3001, 3002, 3003];
const DIRECTORY_MODES = [0o777, 0o777, 0o1777, 0o1777, 0o2777, 0o755, 0o775, 0o2770, 0o700, 0o711, 0o744, 0o733, 0o707];
const FILE_MODES = [0o644, 0o644, 0o666, 0o600, 0o640, 0o604, 0o660, 0o4755, 0o2755, 0o044];
const NOBODY = 0xffff_ffff;

export function someone(random: Random): Identity {
  return { uid: random.pick(UIDS), gid: random.pick(GIDS), groups: GIDS.filter(() => random.chance(0.35)) };
}

export class World {
  readonly instants: string[] = [];
  /** Every path that there has been. */
  readonly paths = new Set<string>();
  #count = 0;
  /** The chance that everyone may read a file. Without some open worlds, few whole trees could be restored. */
  #openness = 0;
  #latest = new Map<string, fs.Stats>();

  constructor(
    private readonly mnt: string,
    readonly top: string,
    private readonly random: Random,
  ) {}

  async grow(openness: number) {
    this.#openness = openness;
    fs.mkdirSync(this.#full(this.top));
    fs.chmodSync(this.#full(this.top), this.random.pick([0o777, 0o1777, 0o755]));
    this.present();
    for (let step = 0; step < 22; step++) {
      const path = this.#newPlace();
      this.#create(step < 6, path);
      this.#walk(path, this.#latest);
    }
    for (let phase = 0; phase < 3; phase++) {
      this.instants.push(await instant());
      for (let step = 0; step < 8; step++) {
        this.#change();
        this.present();
      }
    }
  }

  /** As root sees it. */
  present() {
    return (this.#latest = this.#walk(this.top, new Map()));
  }

  get directories() {
    return [...this.#latest].flatMap(([path, stat]) => (stat.isDirectory() ? path : []));
  }

  #walk(path: string, found: Map<string, fs.Stats>) {
    const stat = fs.lstatSync(this.#full(path));
    found.set(path, stat);
    this.paths.add(path);
    for (const name of stat.isDirectory() ? fs.readdirSync(this.#full(path)) : []) this.#walk(join(path, name), found);
    return found;
  }

  newName() {
    return `n${++this.#count}x`;
  }

  #full(path: string) {
    return join(this.mnt, path);
  }

  #pick(fits: (stat: fs.Stats, path: string) => boolean) {
    const paths = [...this.#latest].flatMap(([path, stat]) => (fits(stat, path) ? path : []));
    return paths.length > 0 ? this.random.pick(paths) : undefined;
  }

  #newPlace(outside?: string) {
    const fits = (stat: fs.Stats, path: string) => stat.isDirectory() && !`${path}/`.startsWith(`${outside}/`);
    return join(this.#pick(fits)!, this.newName());
  }

  #create(isDirectory: boolean, path = this.#newPlace()) {
    const full = this.#full(path);
    if (isDirectory) fs.mkdirSync(full);
    else if (this.random.chance(0.1)) return fs.symlinkSync('nowhere', full);
    else this.#write(full);
    this.#protect(full);
    if (this.random.chance(0.6)) this.#label(full);
  }

  #write(full: string) {
    fs.writeFileSync(full, 'x'.repeat(++this.#count));
  }

  #label(full: string) {
    setAttribute(full, 'user.tag', this.random.pick(['1', '2']));
    setAttribute(full, 'trusted.tag', '1');
    setAttribute(full, 'user.box', `${++this.#count},0,${this.#count},0`);
    setAttribute(full, 'user.vector', `${this.#count},0`);
  }

  #protect(full: string) {
    const { random } = this;
    fs.chownSync(full, random.pick([0, ...UIDS]), random.pick([0, ...GIDS]));
    const usual = fs.statSync(full).isDirectory() ? DIRECTORY_MODES : FILE_MODES;
    const open = random.chance(this.#openness) ? (usual === FILE_MODES ? 0o444 : 0o555) : 0;
    fs.chmodSync(full, open | (random.chance(0.12) ? random.below(0o10000) : random.pick(usual)));
    if (open || !random.chance(0.3)) return;
    const entry = (tag: number, id = NOBODY) => ({ tag, id, permissions: random.chance(0.5) ? 7 : random.below(8) });
    const named = (tag: number, ids: number[]) => ids.flatMap((id) => (random.chance(0.4) ? entry(tag, id) : []));
    const acl = encodeAcl([entry(1), ...named(2, UIDS), entry(4), ...named(8, GIDS), entry(16), entry(32)]);
    if (setxattr(full, ACCESS_ACL, acl, acl.length, 0) !== 0) throw new Error(`${full}: errno ${koffi.errno()}`);
  }

  #change() {
    const kind = this.random.weighted({
      create: 2,
      protect: 4,
      label: 1,
      write: 2,
      save: 1,
      link: 2,
      move: 4,
      remove: 5,
    });
    if (kind === 'create') return this.#create(this.random.chance(0.3));
    const needsFile = kind === 'write' || kind === 'save' || kind === 'link';
    const path = this.#pick((stat, some) => (needsFile ? stat.isFile() : some !== this.top && !stat.isSymbolicLink()));
    if (path === undefined) return;
    const full = this.#full(path);
    if (kind === 'protect') this.#protect(full);
    else if (kind === 'label') this.#label(full);
    else if (kind === 'write') this.#write(full);
    else if (kind === 'link') fs.linkSync(full, this.#full(this.#newPlace()));
    else if (kind === 'move') fs.renameSync(full, this.#full(this.#newPlace(path)));
    else if (kind === 'remove') fs.rmSync(full, { recursive: true });
    else {
      const draft = join(dirname(path), `${basename(path)}~`);
      this.#create(false, draft);
      fs.renameSync(this.#full(draft), full);
    }
  }
}
