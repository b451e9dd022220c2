// Random operations, each done to the model and to the store, with the same outcome required of both.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { sleep } from '../../base/clock.js';
import { codeOf, Errno, Failure } from '../../base/errors.js';
import { WINDOW_BYTES } from '../../fs/extents.js';
import type { FileHandle } from '../../fs/posix/file-handle.js';
import { restore } from '../../fs/history/restore.js';
import { commitUndelete, planUndelete } from '../../fs/history/undelete.js';
import type { Node } from '../../fs/node.js';
import { joinPath, splitPath } from '../../base/text/names.js';
import type { History } from './history.js';
import type { Machine } from './machine.js';
import { mergeModels } from './model-merge.js';
import { blankNode, isDir, isFile, withKey, type Model, type ModelNode } from './model.js';
import { assertSame, CALLER, nodeAt, observe, type Seen } from './observe.js';
import type { Random } from './random.js';

const { S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, O_RDONLY, O_RDWR } = constants;
const NAMES = ['a', 'b', 'c', 'n\xfe', 'n\xff'];
const WRITING = { uid: 0, dropSetId: false };
const MOST_PATHS = 30;

/** The present, or a transaction. */
interface Scope {
  readonly root: Node;
  model: Model;
  readonly open: { readonly id: number; readonly handle: FileHandle }[];
  readonly transaction?: { readonly id: string; readonly base: Model };
}

const WEIGHTS = {
  ...{ make: 14, link: 3, remove: 7, rename: 8, attributes: 4, xattr: 4 },
  ...{ write: 24, truncate: 3, punch: 3, share: 4, read: 6, close: 6, fsync: 5 },
  ...{ begin: 2, finish: 3, restore: 2, snapshot: 2 },
};

async function outcomeOf(action: () => unknown): Promise<string> {
  try {
    await action();
    return 'done';
  } catch (error) {
    if (!(error instanceof Errno) || error.code === 'EIO' || error.code === 'EROFS') throw error;
    return error.code;
  }
}

/** One process's worth of operations: its open files and transactions end with it. */
export class Workload {
  /** Told of each close or fsync, in the present, that follows a write. */
  onVersion = (id: number): void => void id;
  readonly #present: Scope;
  readonly #transactions: Scope[] = [];
  readonly #written = new Set<number>();

  constructor(
    private readonly machine: Machine,
    private readonly history: History,
    private readonly random: Random,
    private readonly trace: (event: string) => void,
  ) {
    this.#present = { root: machine.vfs.root, model: history.last.model, open: [] };
  }

  async step(weights: Partial<typeof WEIGHTS & { undelete: number }> = WEIGHTS): Promise<void> {
    const { random } = this;
    const scope = this.#transactions.length > 0 && random.chance(0.6) ? random.pick(this.#transactions) : this.#present;
    const name = random.weighted(weights);
    this.trace(`${name}${scope.transaction ? ' in a transaction' : ''}`);
    await this[name](scope);
  }

  make(scope: Scope) {
    if (scope.model.paths().size >= MOST_PATHS) return this.remove(scope);
    const { vfs } = this.machine;
    const place = this.#place(scope);
    const mode = this.random.pick([S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK]) | 0o755;
    const target = (mode & S_IFMT) === S_IFLNK ? 'elsewhere' : '';
    return this.#change(
      scope,
      (model) => model.make(place, { ...blankNode(mode), bytes: Buffer.from(target) }),
      () => vfs.make(place.node, place.name, { mode, target }, CALLER),
    );
  }

  link(scope: Scope) {
    const [{ id, node }, place] = [this.#any(scope)!, this.#place(scope)];
    const real = () => this.machine.vfs.link(node, place.node, place.name, CALLER);
    return this.#change(scope, (model) => model.link(id, place), real);
  }

  remove(scope: Scope) {
    const place = this.#place(scope, true);
    const id = scope.model.at(place);
    const asDirectory = (id !== undefined && isDir(scope.model.get(id))) !== this.random.chance(0.1);
    const real = () => this.machine.vfs.remove(place.node, place.name, asDirectory, CALLER);
    return this.#change(scope, (model) => model.remove(place, asDirectory), real);
  }

  rename(scope: Scope) {
    const mode = this.random.pick(['replace', 'replace', 'no-replace', 'exchange'] as const);
    const [from, to] = [this.#place(scope, true), this.#place(scope, mode === 'exchange')];
    const real = () => this.machine.vfs.rename(from.node, from.name, to.node, to.name, mode, CALLER);
    return this.#change(scope, (model) => model.rename(from, to, mode), real);
  }

  attributes(scope: Scope) {
    const { id, node } = this.#any(scope)!;
    const [mode, uid] = [(scope.model.get(id).mode & S_IFMT) | this.random.below(0o1000), this.random.below(3)];
    const mtime = { sec: this.random.below(2e9) - 1e9, nsec: this.random.below(1e9) };
    const real = () => {
      this.machine.vfs.setAttributes(node, { mode, uid, mtime }, CALLER);
      assert.deepEqual(this.machine.vfs.stat(node).mtime, mtime);
    };
    return this.#change(scope, (model) => model.touch(id, { mode, uid }), real);
  }

  xattr(scope: Scope) {
    const { id, node } = this.#any(scope)!;
    const name = this.random.pick(['user.a', 'user.b']);
    const value = this.random.pick([undefined, '', `v${this.random.below(1000)}`]);
    const { xattrs } = scope.model.get(id);
    const change = { name, value: value === undefined ? null : Buffer.from(value) };
    const predict = (model: Model) => {
      if (value === undefined && !(name in xattrs)) throw new Errno('ENODATA');
      model.update(id, { xattrs: withKey(xattrs, name, value) });
    };
    return this.#change(scope, predict, () => this.machine.vfs.setXattr(node, change, CALLER));
  }

  /** Runs of adjacent writes to one or two files, interleaved, so that the write buffer merges them. */
  async write(scope: Scope) {
    const { random, history, machine } = this;
    const files = [this.#open(scope), random.chance(0.3) ? this.#open(scope) : undefined];
    const runs = [...new Set(files)].flatMap((file) => {
      const length = 1 + random.below(random.pick([100, 5000, 20_000, 70_000]));
      return file ? [{ ...file, offset: this.#offset(scope, file.id), data: random.bytes(length), done: 0 }] : [];
    });
    const before = this.#copy(scope);
    const upTo = (count: (run: (typeof runs)[number]) => number): Model => {
      const model = before.copy(scope.open.map(({ id }) => id));
      for (const run of runs) model.write(run.id, run.offset, run.data.subarray(0, count(run)));
      return model;
    };
    const partly = (seen: Seen) =>
      upTo(({ id, offset, data }) => {
        const bytes = seen.get(before.pathOf(id) ?? '/')?.bytes;
        const differs = data.findIndex((byte, at) => bytes?.[offset + at] !== byte);
        return differs < 0 ? data.length : differs;
      });
    if (!scope.transaction) history.begin({}, partly);
    for (let left = runs; left.length > 0; left = left.filter((run) => run.done < run.data.length)) {
      const run = random.pick(left);
      const part = run.data.subarray(run.done, run.done + 1 + random.below(random.pick([3000, 12_000, 60_000])));
      const outcome = await outcomeOf(() => run.handle.write(run.offset + run.done, part, WRITING));
      if (outcome === 'ENOSPC') {
        const cause = machine.power.failed.has('library')
          ? /archive is full|disk that holds .* is full/
          : /archive is full/;
        assert.match(machine.fs.hsm.space.problem ?? '', cause);
        this.trace('no space');
        break;
      }
      assert.equal(outcome, 'done');
      run.done += part.length;
      this.#written.add(run.id);
      const size = Math.max(before.get(run.id).bytes.length, run.offset + run.done);
      // A failed disk takes buffered writes with it.
      if (!machine.fs.hsm.journal.failed) assert.equal(machine.vfs.stat(run.handle.node).size, size);
      if (random.chance(0.2)) await machine.clock.breathe();
    }
    scope.model = upTo(({ done }) => done);
    if (!scope.transaction) history.end({ model: scope.model });
  }

  truncate(scope: Scope) {
    const file = this.#any(scope, isFile);
    if (!file) return;
    const size = this.#offset(scope, file.id);
    const real = () => this.machine.vfs.setAttributes(file.node, { size }, CALLER);
    return this.#change(scope, (model) => model.resize(file.id, size), real);
  }

  punch(scope: Scope) {
    const file = this.#open(scope);
    if (!file) return;
    const [start, length] = [this.#offset(scope, file.id), 1 + this.random.below(30_000)];
    const keepSize = this.random.chance(0.5);
    const zeros = keepSize ? Math.min(length, Math.max(0, scope.model.get(file.id).bytes.length - start)) : length;
    const predict = (model: Model) => {
      model.touch(file.id);
      model.write(file.id, start, Buffer.alloc(zeros));
    };
    return this.#change(scope, predict, () => file.handle.allocate({ start, length, keepSize, zero: true }, WRITING));
  }

  /** copy_file_range, from any tree. */
  async share(scope: Scope) {
    const { random, machine } = this;
    const past = random.pick(this.history.retained());
    const pastRoot = nodeAt(machine.vfs, machine.vfs.root, `.at/${machine.fs.timeline.name(past.timeUs)}`);
    const tree = random.pick([scope, this.#present, ...this.#transactions, { ...past, root: pastRoot, open: [] }]);
    const [source, file] = [this.#any(tree, isFile), this.#open(scope)];
    if (!source || !file) return;
    const [from, to, length] = [this.#offset(tree, source.id), this.#offset(scope, file.id), random.below(90_000)];
    const data = tree.model.get(source.id).bytes.subarray(from, from + length);
    const real = () => {
      const handle = machine.vfs.open(source.node, O_RDONLY, CALLER);
      assert.equal(file.handle.copyFrom(handle, from, to, length, WRITING), data.length);
      handle.close();
    };
    await this.#change(scope, (model) => model.write(file.id, to, data), real);
  }

  async read(scope: Scope) {
    const file = this.#open(scope);
    if (!file) return;
    const [offset, into] = [this.#offset(scope, file.id), Buffer.alloc(this.random.below(50_000), 0xaa)];
    const wanted = scope.model.get(file.id).bytes.subarray(offset, offset + into.length);
    assert(into.subarray(0, await file.handle.read(offset, into)).equals(wanted), 'A read gave the wrong bytes.');
  }

  close(scope: Scope) {
    const file = scope.open.shift();
    file?.handle.close();
    if (file) this.#noteVersion(scope, file.id);
  }

  async fsync(scope: Scope) {
    const instant = this.history.last;
    const file = this.random.pick(scope.open);
    await this.machine.vfs.fsync(file?.handle, this.random.chance(0.5));
    this.history.promise(instant);
    if (file) this.#noteVersion(scope, file.id);
  }

  begin() {
    if (this.#transactions.length === 2) return;
    const { fs, vfs } = this.machine;
    const { id } = fs.transactions.begin(CALLER.uid, undefined);
    const base = this.#present.model.copy();
    this.#transactions.push({
      root: nodeAt(vfs, vfs.root, `.txn/${id}`),
      model: base,
      open: [],
      transaction: { id, base },
    });
  }

  async finish(scope: Scope) {
    const { history, machine } = this;
    if (!scope.transaction) return;
    const { id, base } = scope.transaction;
    if (this.random.chance(0.3)) assertSame(await observe(machine.vfs, scope.root), scope.model, 'A transaction');
    while (scope.open.length > 0) this.close(scope);
    this.#transactions.splice(this.#transactions.indexOf(scope), 1);
    if (this.random.chance(0.2)) return machine.fs.transactions.abort(id);
    const { merged, mayConflict } = mergeModels(base, scope.model, this.#present.model);
    history.begin({ model: merged ?? this.#present.model });
    try {
      await machine.fs.transactions.commit(id);
    } catch (error) {
      if (!mayConflict || !/^Conflict/.test((error as Error).message)) throw error;
      this.trace('conflict');
      return history.end({ model: this.#present.model });
    }
    assert(merged, 'A transaction that conflicts was committed.');
    this.trace('commit');
    history.end({ model: (this.#present.model = merged) });
    history.promise(history.last);
  }

  async restore() {
    const { random, history } = this;
    const past = random.pick(history.retained());
    const [path, id] = random.pick([...past.model.paths()]);
    const crowded = past.model.paths(id).size + this.#present.model.paths().size > MOST_PATHS;
    const destination = crowded || random.chance(0.6) ? path : this.#place(this.#present).path;
    const request = { path, destination, timeUs: past.timeUs, force: true, uid: 0 };
    const real = () =>
      restore(this.machine.fs, request).catch((error: unknown) => {
        throw error instanceof Failure && !codeOf(error) && /directory/.test(error.message)
          ? new Errno('ENOTDIR')
          : error;
      });
    const later = history.instants.map(({ model }) => model);
    const predict = (model: Model) => model.restore(past.model, path, destination, later);
    const outcome = await this.#change(this.#present, predict, real);
    if (outcome === 'done') history.promise(history.last);
  }

  /** After a pause, removes a file or a tree name by name, as `rm -r` does. It must come back as it was. */
  async undelete() {
    const { machine, random, history } = this;
    const [scope, before] = [this.#present, this.#present.model];
    const holdsFile = (id: number) => [...before.paths(id).values()].some((below) => !isDir(before.get(below)));
    const [path, top] = random.pick([...before.paths()].filter(([some, id]) => some !== '' && holdsFile(id))) ?? [];
    if (path === undefined) return;
    await sleep(machine.clock, 61_000);
    for (const [below, id] of [...before.paths(top)].reverse()) {
      const names = splitPath(joinPath(path, below));
      const [name, above] = [names.pop()!, names.join('/')];
      const asDirectory = isDir(before.get(id));
      const real = () => machine.vfs.remove(nodeAt(machine.vfs, scope.root, above), name, asDirectory, CALLER);
      await this.#change(scope, (model) => model.remove({ dir: before.paths().get(above)!, name }, asDirectory), real);
      if (random.chance(0.2)) await sleep(machine.clock, random.below(3000));
    }
    const real = async () => commitUndelete(machine.fs, await planUndelete(machine.fs, { path }, async () => {}), 0);
    await this.#change(scope, (model) => model.restore(before, path, path, []), real);
    history.promise(history.last);
    this.trace('undeleted');
  }

  snapshot() {
    const { history, random, machine } = this;
    const name = random.pick(['x', 'y']);
    const instant = history.last.snapshots[name] ? undefined : random.pick(history.retained());
    history.begin({ snapshots: withKey(history.last.snapshots, name, instant) });
    if (instant) machine.fs.timeline.createSnapshot(name, instant.timeUs);
    else machine.fs.timeline.deleteSnapshot(name);
    history.end();
  }

  async #change(scope: Scope, predict: (model: Model) => unknown, real: () => unknown): Promise<string> {
    let [model, wanted] = [this.#copy(scope), 'done'];
    try {
      predict(model);
    } catch (error) {
      if (!(error instanceof Errno)) throw error;
      [model, wanted] = [scope.model, error.code];
    }
    if (!scope.transaction) this.history.begin({ model });
    const outcome = await outcomeOf(real);
    // The change stays in memory while the disk is full, so it is neither promised nor undone.
    if (outcome === 'ENOSPC' && this.machine.power.failed.has('cache')) throw new Errno(outcome);
    assert.equal(outcome, wanted);
    scope.model = model;
    if (!scope.transaction) this.history.end();
    return wanted;
  }

  #noteVersion(scope: Scope, id: number): void {
    if (this.#written.delete(id) && !scope.transaction) this.onVersion(id);
  }

  #copy({ model, open }: Scope): Model {
    return model.copy(open.map(({ id }) => id));
  }

  #any({ model, root }: Scope, test = (node: ModelNode) => node !== undefined) {
    const chosen = this.random.pick([...model.paths()].filter(([, id]) => test(model.get(id))));
    return chosen && { path: chosen[0], id: chosen[1], node: nodeAt(this.machine.vfs, root, chosen[0]) };
  }

  #place(scope: Scope, taken = false) {
    const { id, node, path } = this.#any(scope, isDir)!;
    const name = (taken && this.random.pick(Object.keys(scope.model.get(id).entries))) || this.random.pick(NAMES);
    return { dir: id, name, node, path: joinPath(path, name) };
  }

  /** A file that is open already, and may have lost its last name, or one that is opened now. */
  #open(scope: Scope) {
    if (scope.open.length > this.random.below(4)) return this.random.pick(scope.open);
    const file = this.#any(scope, isFile);
    if (file && !scope.open.some(({ id }) => id === file.id)) {
      scope.open.push({ id: file.id, handle: this.machine.vfs.open(file.node, O_RDWR, CALLER) });
    }
    return scope.open.find(({ id }) => id === file?.id);
  }

  #offset({ model }: Scope, id: number): number {
    const { random } = this;
    const size = model.get(id).bytes.length;
    if (random.chance(size > WINDOW_BYTES / 2 ? 0.5 : 0.02)) return WINDOW_BYTES - 20_000 + random.below(30_000);
    return random.pick([0, Math.min(size, 100_000), random.below(Math.min(size, 100_000) + 3000)]);
  }
}
