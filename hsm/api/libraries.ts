// The cartridges of all libraries, and the jobs that work on whole cartridges.
import type { CartridgeUse } from '../archive/archive-map.js';
import type { Shelved } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { estimateCopies, type Estimate } from '../archive/estimate.js';
import type { CartridgeState } from '../archive/target.js';
import {
  planRepack,
  repack,
  requireKnown,
  type RepackOutcome,
  type RepackRequest,
  type RepackStep,
} from '../archive/upkeep/repack.js';
import { estimateVerify, verify, type Verification } from '../archive/upkeep/verify.js';
import type { Parts } from '../parts.js';
import type { Watching } from '../watching.js';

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
  planRepack(labels: readonly string[]): { steps: RepackStep[]; seconds: number } {
    const steps = planRepack(this.#parts, labels);
    const copies = steps.flatMap(({ label }) => this.#parts.map.copiesOn(label));
    return { steps, seconds: estimateCopies(this.#parts, copies).seconds };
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
      const plan = planRepack(parts, labels);
      request.setTotal?.(plan.reduce((sum, { liveBytes }) => sum + liveBytes, 0));
      return repack(parts, plan, request);
    }, request.signal);
  }

  /** Runs `work` while no cartridge is being emptied. */
  holdingStill<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#parts.protection.standstill.take(work, signal);
  }

  estimateVerify(labels: readonly string[], signal?: AbortSignal): Promise<Estimate & { bytes: number }> {
    return estimateVerify(this.#parts, labels, signal);
  }

  /** Reads copies back, then gives each segment that is short of good copies new ones. */
  verify(labels: readonly string[], watching?: Watching): Promise<Verification> {
    return verify(this.#parts, labels, watching);
  }
}
