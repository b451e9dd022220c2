// What one run of a rule did.
import type { Candidate } from '../fs/policy/candidates.js';
import type { Bytes } from '../base/text/names.js';

/** What one run of a rule did, or in a dry run would do. */
export interface Report {
  readonly rule: string;
  readonly event: string;
  readonly action: string;
  readonly where: string | undefined;
  files: number;
  bytes: number;
  /** Files left for the next run, because they changed after they were chosen. */
  changed: number;
  /** How many matching files went to each rule above instead. */
  readonly taken: Map<string, number>;
  /** The first few. */
  readonly failures: { readonly path: Bytes; readonly cause: string }[];
  /** Why the run broke off. */
  error: string | undefined;
  /** A cap or a lack of room left work undone. */
  unfinished: boolean;
  /** The rule, or some of its files, sat this run out after a failure. */
  rested: boolean;
  readonly notes: Set<string>;
  /** Filled in a dry run only. */
  readonly chosen: Candidate[];
}

export function newReport(rule: string, event: string, action: string, where?: string): Report {
  return {
    ...{
      rule,
      event,
      action,
      where,
      files: 0,
      bytes: 0,
      changed: 0,
      error: undefined,
      unfinished: false,
      rested: false,
    },
    ...{ taken: new Map(), failures: [], notes: new Set(), chosen: [] },
  };
}

export function hasFailed({ error, failures }: Report): boolean {
  return error !== undefined || failures.length > 0;
}
