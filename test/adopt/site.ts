// Two simulated stores, one of which adopts from the other's cartridges. The reader runs in this process.
import { constants } from 'node:fs';
import { join } from 'node:path';
import { adopt, tidyAdoption, type Wanted } from '../../daemon/adopt/adopt.js';
import type { Reader } from '../../daemon/adopt/reader.js';
import { checkSettings, parseSettings } from '../../daemon/config.js';
import { Jobs, type Running } from '../../daemon/jobs.js';
import { localClient } from '../../daemon/methods/index.js';
import type { Service } from '../../daemon/methods/method.js';
import { SettingsFile } from '../../daemon/pools/settings-file.js';
import { openSources } from '../../daemon/store/libraries.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { LibraryError } from '../../devices/library.js';
import { Robot } from '../../devices/robot/robot.js';
import { readTree } from '../../fs/adopt/read.js';
import { ACCESS_ACL, encodeAcl } from '../../fs/posix/acl.js';
import { setXattr } from '../../fs/posix/attributes.js';
import { link, make } from '../../fs/posix/namespace.js';
import { createIndex } from '../../fs/query/indexing.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { extentsOf, resolvePath, walk } from '../../fs/view.js';
import { Scheduler } from '../../hsm/index.js';
import type { Layout } from '../sim/machine.js';
import { CALLER } from '../sim/observe.js';
import { Power } from '../sim/power.js';
import { Store } from '../sim/store.js';
import { contentsOf, replaceFile } from '../support/robot.js';

const NOBODY = 0xffff_ffff;
export const ACL = encodeAcl(
  [0x01, 0x02, 0x04, 0x10, 0x20].map((tag) => ({ tag, permissions: 4, id: tag === 0x02 ? 7 : NOBODY })),
);

/** One of everything that is kept, archived. Returns the files. */
export async function fillSource(source: Store, count = 3, sizeBytes = 9000): Promise<Map<string, Buffer>> {
  const files = await source.fill('a/b', count, sizeBytes);
  files.set('big', await source.write('big', 70_000));
  const editor = source.fs.editorOf(source.fs.present);
  const [a, big] = [source.node('a').ino, source.node('big').ino];
  link(editor, big, { dir: a, name: 'hard' }, CALLER);
  make(editor, a, 'soft', { mode: constants.S_IFLNK | 0o777, target: '../big' }, CALLER);
  make(editor, a, 'pipe', { mode: constants.S_IFIFO | 0o600 }, CALLER);
  setXattr(editor, big, { name: 'user.n', value: Buffer.from('7') }, 0, []);
  setXattr(editor, big, { name: ACCESS_ACL, value: ACL }, 0, []);
  await source.run(createIndex(source.fs, 'user.n', 'number'));
  await source.run(source.hsm.archive.sync());
  return files;
}

/** All that an adoption keeps of a tree, but for its bytes. */
export function outline({ fs }: Store, path: string) {
  const { view } = fs.present;
  return [...walk(view, resolvePath(view, path)!, '')].map(({ path, inode }) => {
    const { ino, mode, uid, gid, nlink, size, dataBytes, mtime, target } = inode;
    const xattrs = view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)!.toString('hex')]);
    const map = [...extentsOf(view, inode)].map(({ start, length }) => [start, length]);
    return { path, mode, uid, gid, nlink, size, dataBytes, mtime, target, xattrs, map };
  });
}

export class Site {
  service!: Service;
  /** No cartridge of the source can be read. */
  away = false;
  #text = 'format = 1\n\n[pools.main]\nlibrary = "library"\n';
  #scratches = 0;

  private constructor(
    readonly source: Store,
    readonly store: Store,
  ) {}

  static async make(seed = 1, layout: Partial<Layout> = {}): Promise<Site> {
    const site = new Site(await Store.make({ tapeBytes: 2 ** 26 }, seed), await Store.make(layout, seed));
    await site.serve();
    return site;
  }

  get client() {
    return localClient(this.service);
  }

  get pools(): string[] {
    return Object.keys(this.service.config.pools);
  }

  /** What a daemon does once its store is started. */
  async serve(): Promise<void> {
    const { fs } = this.store;
    const { clock, log } = fs.options;
    const home = { name: 'varve.toml', read: () => this.#text, write: (text: string) => void (this.#text = text) };
    const config = checkSettings(parseSettings(this.#text, home.name), home.name);
    const [settings, openPool] = [new SettingsFile(home, this.#text), () => this.#openSource()];
    this.service = { fs, config, settings, openPool, jobs: new Jobs(clock, log), notices: new Map() };
    fs.hsm.lineage.saveSettings({ [home.name]: settings.lasting });
    for (const source of await openSources('/', config, openPool, log)) fs.hsm.pools.attachSource(source);
  }

  /** Starts the store again after it was stopped, with the settings of the archive if it has been rebuilt. */
  async restart(rebuilt = false): Promise<void> {
    await this.store.boot();
    this.store.fs.start();
    if (rebuilt) this.#text = this.store.hsm.lineage.savedSetting('varve.toml') ?? this.#text;
    await this.serve();
  }

  tidy(): Promise<void> {
    return this.store.run(tidyAdoption(this.service, new AbortController().signal));
  }

  adopt(to: string, wanted: Partial<Wanted> = {}, running: Partial<Running> = {}, read = this.read) {
    const all = { library: '/source', to, allowMissing: false, copy: false, dryRun: false, ...wanted };
    const idle = { signal: new AbortController().signal, onProgress() {}, setTotal() {}, detach() {} };
    return this.store.run(adopt(this.service, all, { ...idle, ...running }, read));
  }

  readonly read: Reader = (order) => this.#read(order);

  async *#read(order: Parameters<Reader>[0]): AsyncGenerator<unknown> {
    const { clock, log } = this.store.fs.options;
    const catalog = Catalog.create(join(this.store.home, `scratch-${++this.#scratches}`), SCHEMA, { durable: false });
    const options = { catalog, directory: new MemoryDirectory(), clock, log, key: undefined, timeZone: 'UTC' };
    try {
      yield* readTree(options, await this.#openSource(), order);
    } finally {
      catalog.close();
    }
  }

  async #openSource() {
    const { clock } = this.store;
    // The source's own disk waits on the source's clock.
    const [shelf, copy] = [this.source.library.attach(new Power()), new MemoryDirectory()];
    for (const name of shelf.list()) replaceFile(copy, name, contentsOf(shelf, name));
    const library = await Robot.open(copy, clock, { timeScale: 0 });
    const read = library.read.bind(library);
    library.read = (...what) =>
      this.away ? Promise.reject(new LibraryError('offline', 'It is away.')) : read(...what);
    return { library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600, clock }) };
  }
}
