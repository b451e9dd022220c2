// The migrator's view of a mounted store: the control socket and the rules file.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Client } from '../daemon/methods/index.js';
import type { StoreFacts } from '../daemon/methods/policy.js';
import { FILES } from '../daemon/store/layout.js';
import { readTextFile } from '../daemon/text-file.js';
import type { PolicyPort } from '../fs/policy/port.js';
import { DEFAULT_RULES } from './default-rules.js';
import { parseRules } from './rules/parse.js';
import type { Rules } from './rules/rule.js';

export function remotePort(client: Client): PolicyPort {
  return {
    standing: (seen, signal) => client.call('policyStanding', { seen }, { signal }),
    candidates: (request, onEvent, signal) => client.call('policyCandidates', request, { onEvent, signal }),
    assess: (path, claims) => client.call('policyAssess', { path, claims }),
    move: (request, signal) => client.call('policyMove', request, { signal }),
    migrateHistory: (request, signal) => client.call('policyHistory', request, { signal }),
    sync: (target, signal) => client.call('policySync', { target }, { signal }),
    snapshots: () => client.call('snapshotList', {}),
    changeSnapshots: (create, remove) => client.call('policySnapshots', { create, remove }),
  };
}

export class RulesFile {
  readonly path: string;
  readonly #optional: boolean;

  /** Without a name it is the store's own, and if the store has none the default rules apply. */
  constructor(store: string, named: string | undefined) {
    this.path = named === undefined ? join(store, FILES.rules) : resolve(named);
    this.#optional = named === undefined;
  }

  text(): string {
    return this.#optional && !existsSync(this.path) ? DEFAULT_RULES : readTextFile(this.path);
  }

  read(facts: StoreFacts): Promise<Rules> {
    return parseRules(this.text(), this.path, facts);
  }
}
