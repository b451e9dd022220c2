// The cartridges of all libraries, and the jobs that work on whole cartridges.
import type { Retention, Stranger } from '../../devices/library.js';
import type { CartridgeUse, Copy } from '../archive/archive-map.js';
import type { Shelved } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { estimateCopies, type Estimate } from '../archive/estimate.js';
import { recall } from '../archive/recall/bulk-recall.js';
import type { CartridgeState } from '../archive/target.js';
import {
  planRepack,
  repack,
  requireKnown,
  sparePrepaid,
  type RepackOutcome,
  type RepackRequest,
  type RepackStep,
} from '../archive/upkeep/repack.js';
import { estimateVerify, verify, type Verification } from '../archive/upkeep/verify.js';
import { eraseStranger, examineStranger } from '../gate/strangers.js';
import type { Parts } from '../parts.js';
import type { Watching } from '../watching.js';

interface RepackPlan {
  readonly steps: RepackStep[];
  /** Those that would be chosen but for their minimum billed time. */
  readonly kept: RepackOutcome[];
}

export class Libraries {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  all(): Shelved[] {
    return this.#parts.cartridges.all();
  }

  find(label: string): Shelved | undefined {
    return this.#parts.cartridges.find(label);
  }

  /** A cartridge is not given up while a library that might hold it has not answered. */
  isMissing(label: string): boolean {
    return this.#parts.cartridges.isMissing(label);
  }

  /** Whether every library has shown what it holds of this store. */
  get allAnswered(): boolean {
    return this.#parts.cartridges.allAnswered;
  }

  hasAnswered(device: Device): boolean {
    return this.#parts.cartridges.hasAnswered(device);
  }

  /** Why each local library that is not in its place is not. */
  absences(): Error[] {
    return this.#parts.cartridges.absences();
  }

  refusals(): Error[] {
    return this.#parts.cartridges.refusals();
  }

  /** Finds out, without a drive, which libraries answer and whose they are. */
  async look(): Promise<void> {
    if (!this.#parts.options.replica) await this.#parts.gate.descent.look();
  }

  /** Throws if the last look found the library to be another store's. */
  requireOwn(device: Device): void {
    this.#parts.cartridges.requireOwn([device]);
  }

  stateOf(label: string): CartridgeState {
    return this.#parts.map.cartridge(label).state;
  }

  /** The cartridges on which the catalog has copies. */
  labelsInUse(): string[] {
    return this.#parts.map.labels();
  }

  use(): CartridgeUse[] {
    return this.#parts.map.use();
  }

  /** Throws unless each is in a library or in the catalog. */
  requireKnown(labels: readonly string[]): void {
    requireKnown(this.#parts, labels);
  }

  /** Takes the inventory of these libraries again, or of all. */
  refresh(devices?: readonly Device[]): Promise<void> {
    return this.#parts.cartridges.refresh(devices);
  }

  /** Takes the inventory of each library that has not answered since the mount began. */
  survey(): Promise<void> {
    return this.#parts.cartridges.survey();
  }

  /** For the named cartridges, or else for those that are sparse or failing. */
  async planRepack(labels: readonly string[]): Promise<RepackPlan & Pick<Estimate, 'seconds' | 'charges'>> {
    const parts = this.#parts;
    await parts.reader.restores.survey('all');
    const plan = await this.#plan(labels);
    const isCold = (label: string): boolean => this.find(label)?.device.library.traits.readsByRequest ?? false;
    // In place of a cold copy it reads the disk, or a warm one.
    const source = (copy: Copy): Copy[] => {
      if (!isCold(copy.label)) return [copy];
      const unread = parts.map.segment(copy.segment)?.metadata || parts.slices.areOnDisk(copy.segment);
      return unread ? [] : parts.cartridges.readingOrder(copy.segment).slice(0, 1);
    };
    const copies = plan.steps.flatMap(({ label }) => parts.map.copiesOn(label)).flatMap(source);
    const { seconds, charges } = estimateCopies(parts, copies);
    return { ...plan, seconds, ...(charges && { charges }) };
  }

  /** The emptied cartridges that their media would not let be erased, or that are paid for anyway. */
  retained(): ReadonlyMap<string, Retention> {
    return this.#parts.gate.eraser.retained();
  }

  /** Moves what is live off cartridges, so that they can be used again. */
  repack(
    labels: readonly string[],
    request: RepackRequest & { readonly setTotal?: (bytes: number) => void },
  ): Promise<RepackOutcome[]> {
    const parts = this.#parts;
    return parts.protection.standstill.take(async () => {
      await this.survey();
      await parts.gate.confirm(request.signal);
      parts.journal.assertWritable();
      const { steps, kept } = await this.#plan(labels);
      request.setTotal?.(steps.reduce((sum, { liveBytes }) => sum + liveBytes, 0));
      const fetch = (ids: ReadonlySet<number>): Promise<unknown> => recall(parts, ids, { signal: request.signal });
      return [...(await repack(parts, steps, { ...request, fetch })), ...kept];
    }, request.signal);
  }

  /** What a cartridge holds that is not this store's, or nothing if it is blank. It rejects if it is this store's. */
  examineStranger(label: string, signal: AbortSignal): Promise<Stranger | undefined> {
    return examineStranger(this.#parts, label, signal);
  }

  /** Makes that cartridge blank, if it still has the stamp that `examineStranger` gave. */
  eraseStranger(label: string, stamp: string, signal: AbortSignal): Promise<void> {
    return eraseStranger(this.#parts, label, stamp, signal);
  }

  /** Runs `work` while no cartridge is being emptied. */
  holdingStill<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#parts.protection.standstill.take(work, signal);
  }

  async estimateVerify(labels: readonly string[], signal?: AbortSignal): Promise<Estimate & { bytes: number }> {
    await this.#parts.reader.restores.survey('all', signal);
    return estimateVerify(this.#parts, labels, signal);
  }

  /** Reads copies back, then gives each segment that is short of good copies new ones. */
  verify(labels: readonly string[], watching?: Watching): Promise<Verification> {
    return verify(this.#parts, labels, watching);
  }

  async #plan(labels: readonly string[]): Promise<RepackPlan> {
    const steps = planRepack(this.#parts, labels);
    return labels.length > 0 ? { steps, kept: [] } : sparePrepaid(this.#parts, steps);
  }
}
