// `varve repair`: makes a sound catalog beside the damaged one, and exchanges the two. A crash may come at any step.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { codeOf, Failure } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { isFullDisk } from '../../devices/volume/volume.js';
import { repair, REPAIRED, type Repair } from '../../fs/recovery/repair.js';
import { closeDevices, logFileId, type Device } from '../../hsm/index.js';
import type { Config } from '../config.js';
import { writeDurably } from './create.js';
import { makeRoomToOpen } from './disks.js';
import { FILES, findStore } from './layout.js';
import { importExported, openDevices } from './libraries.js';
import { lockStore, optionsOf, readConfig } from './open.js';

const WORKSPACE = 'repairing';
/** Written last in the workspace, so it shows that all else there is whole. */
const OUTCOME = 'outcome.json';

export interface RepairFlags {
  readonly allowMissing?: boolean;
  readonly import?: boolean;
  readonly dryRun?: boolean;
}

export interface Repaired extends Repair {
  /** The name in the store under which the damaged catalog is kept, if there was one. */
  readonly oldCatalog: string | undefined;
}

function sync(...directories: readonly string[]): void {
  for (const directory of directories) new RealDirectory(directory).syncNow();
}

/** Gives a file to the store's owner and puts it in place, even on another file system. */
function moveIn(store: string, from: string, to: string): void {
  const { uid, gid } = fs.statSync(join(store, FILES.config));
  const own = (path: string): void => {
    fs.chmodSync(path, 0o600);
    if (ownUid() === 0) fs.chownSync(path, uid, gid);
    const fd = fs.openSync(path, 'r');
    try {
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
  };
  try {
    own(from);
    fs.renameSync(from, to);
  } catch (error) {
    if (codeOf(error) !== 'EXDEV') throw error;
    fs.copyFileSync(from, to);
    own(to);
  }
}

// The old catalog goes first and the new one comes last, so that nothing can mount the store in between.
function install(store: string, { oldCatalog = `${FILES.catalog}.before-${Date.now()}` }: Repaired): void {
  const workspace = join(store, WORKSPACE);
  const [catalog, cache, staged] = [join(store, FILES.catalog), join(store, FILES.cache), join(workspace, FILES.cache)];
  for (const suffix of ['', '-wal']) {
    if (fs.existsSync(catalog + suffix)) fs.renameSync(catalog + suffix, join(store, oldCatalog + suffix));
    sync(store);
  }
  fs.rmSync(`${catalog}-shm`, { force: true });
  for (const name of fs.existsSync(staged) ? fs.readdirSync(staged) : []) {
    if (logFileId(name) !== undefined) moveIn(store, join(staged, name), join(cache, name));
  }
  sync(cache, store);
  moveIn(store, join(workspace, REPAIRED), catalog);
  sync(store);
}

/** The outcome of a repair that was cut short after it had taken the old catalog away. */
function unfinished(store: string): Repaired | undefined {
  const [outcome, repaired] = [join(store, WORKSPACE, OUTCOME), join(store, WORKSPACE, REPAIRED)];
  if (fs.existsSync(join(store, FILES.catalog)) || !fs.existsSync(outcome) || !fs.existsSync(repaired))
    return undefined;
  return JSON.parse(fs.readFileSync(outcome, 'utf8')) as Repaired;
}

async function prepare(store: string, config: Config, flags: RepairFlags): Promise<Repaired | undefined> {
  const [workspace, path] = [join(store, WORKSPACE), join(store, FILES.catalog)];
  const [cache, staged] = [join(store, FILES.cache), join(workspace, FILES.cache)];
  const options = { ...optionsOf(store, config), log: pino({ level: 'silent' }), readOnly: false };
  let devices: Device[] = [];
  const stage = async () => {
    await closeDevices(devices);
    devices = await openDevices(store, config, options.clock);
    if (flags.import && !flags.dryRun) importExported(devices);
    fs.rmSync(staged, { recursive: true, force: true });
    fs.mkdirSync(staged);
    return { directory: new RealDirectory(staged), devices };
  };
  try {
    fs.rmSync(workspace, { recursive: true, force: true });
    for (const directory of [workspace, cache]) fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
    const { allowMissing } = flags;
    const done = await repair({ path, cache: new RealDirectory(cache), options, workspace, stage, allowMissing });
    if (!done) return undefined;
    const outcome = { ...done, oldCatalog: fs.existsSync(path) ? `${FILES.catalog}.before-${Date.now()}` : undefined };
    writeDurably(join(workspace, `${OUTCOME}.new`), JSON.stringify(outcome));
    sync(workspace);
    fs.renameSync(join(workspace, `${OUTCOME}.new`), join(workspace, OUTCOME));
    sync(workspace, store);
    return outcome;
  } catch (error) {
    fs.rmSync(workspace, { recursive: true, force: true });
    if (!isFullDisk(error) && !/database or disk is full|ENOSPC/.test(String(error))) throw error;
    throw new Failure(
      `The disk under ${store} is too full for a repair, which may need three times the size of the catalog. ` +
        'Nothing was changed.',
    );
  } finally {
    await closeDevices(devices);
  }
}

/** Undefined if the catalog is sound. */
export async function repairStore(path: string, flags: RepairFlags): Promise<Repaired | undefined> {
  const store = findStore(path);
  const config = readConfig(store);
  makeRoomToOpen(store);
  const lock = await lockStore(store);
  try {
    const decided = unfinished(store);
    if (decided && flags.dryRun) return decided;
    const outcome = decided ?? (await prepare(store, config, flags));
    if (outcome && !flags.dryRun) install(store, outcome);
    fs.rmSync(join(store, WORKSPACE), { recursive: true, force: true });
    return outcome;
  } finally {
    lock.release();
  }
}
