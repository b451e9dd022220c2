// Decides whether one read of a file may bring data from the archive, and says who asked.
import { joinPath, type Bytes } from '../../base/text/names.js';
import type { Reading } from '../../hsm/index.js';
import type { Core } from '../core.js';
import type { TreeNode } from '../node.js';
import { pathsOf } from '../view.js';
import { programOf } from './programs.js';
import { bytesAtHand } from './reading.js';

/** Less of a file than this tells too little about its type. */
const LEAST_HEAD_BYTES = 4096;

/** Where a read comes from, as far as the driver knows. */
export interface Origin {
  readonly uid: number;
  readonly pid: number;
  /**
   * `process` goes straight to the caller's memory. The others fill the page cache: `page` is needed now, and if
   * `ahead` fails the kernel asks again for each page that is needed.
   */
  readonly kind: 'process' | 'page' | 'ahead';
}

/** Why a read may not recall: the admin refuses it, its program only looks at starts, or nobody needs its bytes yet. */
export type Bar = 'refused' | 'head only' | 'guess';

/** What a handle remembers from read to read. */
export class Trail {
  /** It has needed the archive, so reading ahead is worth while. */
  recalled = false;
  /** Read-ahead has been turned down up to here. What is asked for a second time is needed. */
  declinedTo = 0;
}

export class Reader implements Reading {
  readonly uid: number;
  readonly pid: number | undefined;
  /** Set once it has been kept from a recall. */
  bar: Bar | undefined;
  #program: { readonly name: string | undefined } | undefined;
  #allowed = false;

  constructor(
    private readonly fs: Core,
    private readonly node: TreeNode,
    private readonly origin: Origin,
    private readonly end: number,
    private readonly trail: Trail,
  ) {
    this.uid = origin.uid;
    this.pid = origin.pid || undefined;
  }

  get program(): string | undefined {
    return (this.#program ??= { name: this.pid === undefined ? undefined : programOf(this.pid) }).name;
  }

  fileIn(): Bytes | undefined {
    const { tree, ino } = this.node;
    const [path] = pathsOf(tree.view, ino);
    return path && tree.kind === 'past' ? joinPath(`.at/${this.fs.timeline.name(tree.timeUs)}`, path) : path;
  }

  /** One read gets one answer, however many slices it lacks and whatever is reloaded while it waits. */
  mayRecall(): boolean {
    if (this.#allowed || this.bar) return this.#allowed;
    const { origin, trail, end } = this;
    const isGuess = origin.kind === 'ahead' && !trail.recalled && end > trail.declinedTo;
    if (this.#isHeadOnly() && this.#hasHead()) this.bar = 'head only';
    else if (this.#isRefused()) this.bar = 'refused';
    else if (isGuess && this.#hasHead()) [this.bar, trail.declinedTo] = ['guess', end];
    else this.#allowed = trail.recalled = true;
    return this.#allowed;
  }

  mayReadAhead(): boolean {
    const keepBytes = this.fs.options.keepHeadBytes ?? 0;
    return this.end > keepBytes && !this.#isRefused() && !(keepBytes > 0 && this.#isHeadOnly());
  }

  // The name is looked up in any case, as the process may be gone by the time that the queue is listed.
  #isRefused(): boolean {
    const { program } = this;
    const rules = this.fs.options.recallRules;
    return !!rules && (rules.refusedUsers.has(this.uid) || (!!program && rules.refusedPrograms.has(program)));
  }

  #isHeadOnly(): boolean {
    return this.program !== undefined && !!this.fs.options.recallRules?.headOnlyPrograms.has(this.program);
  }

  #hasHead(): boolean {
    const { hsm, options } = this.fs;
    const bytes = Math.min(options.keepHeadBytes ?? 0, LEAST_HEAD_BYTES);
    return bytes > 0 && bytesAtHand(hsm, this.node.tree.view, this.node.ino, 0, bytes) === bytes;
  }
}
