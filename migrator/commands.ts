// The ways in which the policy is put to work on a mounted store.
import type { Located } from '../daemon/control/locate.js';
import { createLogger, standardError, type LogSink } from '../daemon/logging.js';
import type { Marks } from '../daemon/methods/policy.js';
import type { Client } from '../daemon/methods/index.js';
import { notifySystemd } from '../daemon/notify.js';
import { itemAt } from '../base/assert.js';
import { systemClock as clock } from '../base/clock.js';
import { deferred, Turns } from '../base/waiting.js';
import { remotePort, RulesFile } from './connection.js';
import { dryPort } from './dry-port.js';
import { explain, type Explanation } from './explain.js';
import { lockMigrator } from './lock.js';
import { Migrator } from './migrator.js';
import { runOnce, type Pass } from './once.js';
import { Policy, reportFor } from './policy.js';
import type { Rules } from './rules/rule.js';

/** Until SIGINT or SIGTERM. SIGHUP reloads the rules. */
export async function runMigrator(
  { store, client }: Located,
  rulesPath: string | undefined,
  sink: LogSink = standardError,
): Promise<void> {
  const stop = new AbortController();
  const started = deferred<Migrator>();
  const reloads = new Turns();
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stop.abort());
  process.on('SIGHUP', () => void reloads.take(async () => (await started.promise).reload()));

  const file = new RulesFile(store, rulesPath);
  const rules = await file.read(await client.call('policyFacts', {}));
  const lock = lockMigrator(store);
  const log = createLogger('info', sink, clock);
  const migrator = new Migrator(client, file, rules, clock, log);
  // A working directory inside the mount would keep it from being unmounted.
  process.chdir('/');
  log.info({ store, file: file.path }, 'the migrator is running');
  notifySystemd('READY=1');
  const running = migrator.run(stop.signal);
  started.resolve(migrator);
  await running.finally(() => lock.release());
}

/** For each rule on files, what is to be said of its paths that no file has. */
function remarksOn(client: Client, { files }: Rules): Promise<string[][]> {
  return client.call('policyIdlePaths', { conditions: files.map(({ where }) => where) });
}

/** A rule that had no turn, as one that keeps, gets a report only if there is something to say. */
function addRemarks({ reports }: Pass, { files }: Rules, remarks: readonly string[][]): void {
  for (const [index, rule] of files.entries()) {
    for (const remark of itemAt(remarks, index)) {
      const report = reports.find((some) => some.rule === rule.name) ?? reportFor(rule);
      if (!reports.includes(report)) reports.push(report);
      report.notes.add(remark);
    }
  }
}

/** A dry run changes nothing, so it needs no lock. */
export async function runPass(
  { store, client }: Located,
  rulesPath: string | undefined,
  dryRun: boolean,
): Promise<Pass> {
  const facts = await client.call('policyFacts', {});
  const rules = await new RulesFile(store, rulesPath).read(facts);
  const lock = dryRun ? undefined : lockMigrator(store);
  const port = dryRun ? dryPort(remotePort(client)) : remotePort(client);
  const { signal } = new AbortController();
  const policy = new Policy({ port, clock, signal, dryRun }, rules, facts.marks);
  const pass = await runOnce(policy).finally(() => lock?.release());
  if (dryRun) addRemarks(pass, rules, await remarksOn(client, rules));
  return pass;
}

export async function explainFile(
  { store, client, path }: Located,
  rulesPath: string | undefined,
): Promise<Explanation & Marks & { readonly remarks: string[][] }> {
  const facts = await client.call('policyFacts', {});
  const rules = await new RulesFile(store, rulesPath).read(facts);
  return {
    ...(await explain(remotePort(client), rules, path)),
    ...facts.marks,
    remarks: await remarksOn(client, rules),
  };
}
