// Gives checksums to a catalog that has none: a new one, or one that version 1 wrote.
import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import Database from 'better-sqlite3';
import { ownUid } from '../../base/own-ids.js';
import { RealDirectory } from '../disk/directory.js';
import { codeOf } from '../../base/errors.js';
import { catalogFiles, Connection, sizeOf } from './connection.js';
import { CatalogDamage } from './damage.js';
import { LOCK_PAGE, Page, PAGE_BYTES, TRAILER_BYTES } from './page.js';

/** The SQL that leads to each version from the one before, starting with version 1. A released step never changes. */
export type Schema = readonly string[];

const PAGES_AT_ONCE = 256;
const SPARE_BYTES = 4 * 2 ** 20;

/** Fills in the trailer of every page of a file that no connection has open. */
export function sealFile(path: string, durable: boolean): void {
  const file = new RealDirectory(dirname(path)).open(basename(path), 'write');
  try {
    const bytes = Buffer.alloc(PAGES_AT_ONCE * PAGE_BYTES);
    for (let start = 0, length; (length = file.readNow(bytes, start)) > 0; start += length) {
      for (let at = 0; at < length; at += PAGE_BYTES) {
        const number = (start + at) / PAGE_BYTES + 1;
        if (number !== LOCK_PAGE) new Page(bytes.subarray(at, at + PAGE_BYTES)).seal(number, 0);
      }
      file.writeNow([bytes.subarray(0, length)], start);
    }
    if (durable) file.syncNow();
  } finally {
    file.close();
  }
}

export function removeCatalog(path: string): void {
  for (const file of catalogFiles(path)) fs.rmSync(file, { force: true });
}

/** Makes an empty file that only the owner of `like` can read. SQLite gives its other files the same owner and mode. */
export function createLike(path: string, like: string): void {
  const { uid, gid } = fs.statSync(like);
  fs.writeFileSync(path, '', { mode: 0o600 });
  if (ownUid() === 0) fs.chownSync(path, uid, gid);
}

function takeSteps(path: string, schema: Schema): void {
  const db = new Database(path);
  try {
    // Nothing trusts this file until it has been sealed and synced.
    db.pragma('synchronous = OFF');
    db.pragma('journal_mode = OFF');
    for (const step of schema.slice(db.pragma('user_version', { simple: true }) as number)) db.exec(step);
    db.pragma(`user_version = ${schema.length}`);
    db.pragma('journal_mode = WAL');
  } finally {
    db.close();
  }
}

/**
 * Replaces a catalog that has no checksums by a copy that has them, and that is of the latest version, so that no
 * release which ignores them will write to it. It does nothing if the disk has no room for the copy. `onStart` is told
 * when there is work to do, which takes time in proportion to the catalog's size.
 */
export function addChecksums(path: string, schema: Schema, onStart?: () => void): void {
  const copy = `${path}.upgrading`;
  const directory = new RealDirectory(dirname(path));
  const old = new Connection(path, false);
  try {
    if (old.guard) return;
    removeCatalog(copy);
    if (directory.freeBytes() < 1.05 * (sizeOf(path) + sizeOf(old.walPath)) + SPARE_BYTES) return;
    onStart?.();
    if (old.db.pragma('user_version', { simple: true }) === 0) throw new CatalogDamage(path, 'it has no version');
    const verdict = String(old.db.pragma('integrity_check(1)', { simple: true }));
    if (verdict !== 'ok') throw new CatalogDamage(path, verdict.replaceAll('\n', ' '));
    createLike(copy, path);
    old.native.reserveInEachPage(TRAILER_BYTES);
    old.db.prepare('VACUUM INTO ?').run(copy);
    takeSteps(copy, schema);
    sealFile(copy, true);
    old.close(true);
    // The old log stays if another program has the catalog open, and must never be laid over the new file.
    if (fs.existsSync(old.walPath)) return;
    directory.syncNow();
    fs.renameSync(copy, path);
    directory.syncNow();
  } catch (error) {
    if (!['SQLITE_FULL', 'ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '')) throw old.explain(error);
  } finally {
    old.close(!old.foundWal);
    removeCatalog(copy);
  }
}
