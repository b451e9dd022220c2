// Begins, commits, aborts and expires transactions.
import { randomBytes } from 'node:crypto';
import type { Cancel } from '../../base/clock.js';
import { Errno, Failure } from '../../base/errors.js';
import { display, escapeText } from '../../base/text/names.js';
import { opsNamed } from '../../hsm/index.js';
import type { Core } from '../core.js';
import { fromExtentFields } from '../extents.js';
import { LIMITS } from '../limits.js';
import { treeShapes, type FsOp, type TreeOp } from '../ops.js';
import { publish, type Publication } from '../publish.js';
import type { Editor, Tree } from '../tree.js';
import { viewAt } from '../view.js';
import { pinsPassedOn } from '../tiering/pins.js';
import { Draft } from './draft.js';
import { merge } from './merge.js';

export interface Transaction {
  readonly id: string;
  readonly owner: number;
  readonly startedUs: number;
  readonly tree: Tree;
  readonly draft: Draft;
  /** On the monotonic clock, so that a leap of the wall time aborts nothing. */
  readonly expiresUs: number | undefined;
}

interface Open extends Transaction {
  /** On the monotonic clock, so that a leap of the wall time aborts nothing. */
  expiresUs: number | undefined;
  /** Its key in the catalog's `refs`. */
  readonly number: number;
  readonly letGo: () => void;
  timer?: Cancel;
}

const NAMED_CONFLICTS = 50;

/**
 * Private, writable views. Their data goes to the log like any other, and so can leave for the archive; their
 * metadata stays in memory until it is committed as one record.
 */
export class Transactions {
  readonly #open = new Map<string, Open>();

  constructor(private readonly fs: Core) {}

  list(): Transaction[] {
    return [...this.#open.values()];
  }

  find(id: string): Transaction | undefined {
    return this.#open.get(id);
  }

  /** `idleMs` is how long it may go unused. */
  begin(owner: number, idleMs: number | undefined): Transaction {
    const { tables, timeline } = this.fs;
    const { clock } = this.fs.options;
    this.fs.editorOf(this.fs.present);
    if (this.#open.size >= LIMITS.openTransactions) {
      throw new Failure(
        `${LIMITS.openTransactions} transactions are open, which is the limit. See \`varve txn list\`.`,
      );
    }
    const startedUs = timeline.now();
    const id = randomBytes(6).toString('hex');
    const draft = new Draft(viewAt(tables, startedUs));
    const use = (): void => {
      if (!this.#open.has(id)) throw new Errno('ESTALE');
      if (draft.steps > LIMITS.stepsPerRecord) throw new Errno('ENOSPC');
      if (idleMs !== undefined) transaction.expiresUs = clock.monotonicUs() + idleMs * 1000;
    };
    const editor = this.#editor(draft, startedUs);
    const tree: Tree = { kind: 'transaction', key: id, view: draft, editor, timeUs: startedUs, use };
    const letGo = timeline.hold(startedUs);
    const transaction: Open = { id, owner, startedUs, tree, draft, expiresUs: undefined, number: startedUs, letGo };
    this.#open.set(id, transaction);
    use();
    this.#watch(transaction);
    return transaction;
  }

  /** Resolves with the instant of the commit, once it is durable. A conflict aborts the transaction. */
  async commit(id: string): Promise<number> {
    return (await publish(this.fs, () => this.#plan(id))).timeUs;
  }

  #plan(id: string): Publication {
    const transaction = this.#require(id);
    this.fs.editorOf(this.fs.present);
    const timeUs = this.fs.hsm.journal.settle();
    const { ops, conflicts } = merge(transaction.draft, this.fs.present.view, timeUs);
    if (conflicts.length > 0) {
      this.abort(id);
      const more = conflicts.length > NAMED_CONFLICTS ? ` and ${conflicts.length - NAMED_CONFLICTS} more` : '';
      const paths = conflicts.slice(0, NAMED_CONFLICTS).map((path) => display(path) || '.');
      throw new Failure(
        `Conflict, so nothing was committed. Another writer changed: ${paths.join(', ')}${more}. Run it again.`,
      );
    }
    const onCommit = (): void => this.#end(transaction);
    return {
      ops: [...ops, ...pinsPassedOn(this.fs, ops, timeUs), ['unhold', transaction.number]],
      uid: transaction.owner,
      timeUs,
      onCommit,
    };
  }

  abort(id: string): void {
    const transaction = this.#require(id);
    const { journal } = this.fs.hsm;
    this.#end(transaction);
    // The commit first settles the transaction's buffered writes, so their slices are let go too.
    if (!journal.readOnly) journal.commit([['unhold', transaction.number] satisfies FsOp]);
  }

  /** Frees the data of transactions that were open when the store last stopped. */
  dropAbandoned(): void {
    const numbers = this.fs.tables.catalog.column('SELECT DISTINCT win FROM refs INDEXED BY held_refs WHERE ino = 0');
    if (numbers.length > 0) this.fs.hsm.journal.commit(numbers.map((number): FsOp => ['unhold', number]));
  }

  #editor(draft: Draft, number: number): Editor {
    const { hsm } = this.fs;
    const apply = (ops: readonly TreeOp[], timeUs: number): void => ops.forEach((op) => draft.apply(op, timeUs));
    const hold = (slices: Iterable<number>): FsOp[] => [...slices].map((slice) => ['hold', number, slice]);
    return {
      view: draft,
      begin: () => hsm.journal.settle(),
      wallUs: (timeUs) => this.fs.timeline.wallUs(timeUs),
      newIno: () => this.fs.newIno(),
      commit: (ops, uid, timeUs) => {
        // Slices shared from another view could be pruned there while only this draft refers to them.
        const mapped = [...opsNamed(treeShapes, 'map', ops)].flatMap(({ changes }) => changes.map(fromExtentFields));
        const shared = new Set(mapped.map(({ slice }) => slice));
        shared.delete(0);
        if (shared.size > 0) hsm.journal.commit(hold(shared), uid, timeUs);
        apply(ops, timeUs);
      },
      store: (pieces, opsFor, uid, timeUs) => {
        const first = hsm.data.nextId;
        hsm.data.write(pieces, () => hold(pieces.map((_, index) => first + index)), uid, timeUs);
        apply(opsFor(first), timeUs);
      },
    };
  }

  #watch(transaction: Open): void {
    const { clock, log } = this.fs.options;
    if (transaction.expiresUs === undefined) return;
    const leftMs = (transaction.expiresUs - clock.monotonicUs()) / 1000;
    if (leftMs > 0) {
      transaction.timer = this.fs.hsm.journal.after(leftMs + 1, () => this.#watch(transaction));
    } else {
      log.warn({ transaction: transaction.id }, 'an abandoned transaction expired');
      this.abort(transaction.id);
    }
  }

  #end(transaction: Open): void {
    this.#open.delete(transaction.id);
    transaction.timer?.();
    transaction.letGo();
  }

  #require(id: string): Open {
    const transaction = this.#open.get(id);
    if (transaction) return transaction;
    throw new Failure(`There is no open transaction ${escapeText(id)}; it may have expired. See \`varve txn list\`.`);
  }
}
