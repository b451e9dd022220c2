// The varve.toml of a mounted store, which commands change in step with the running settings.
import { closeSync, fchmodSync, fchownSync, fsyncSync, openSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Failure, messageOf } from '../../base/errors.js';
import { Turns } from '../../base/waiting.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { checkSettings, parseSettings, type Config, type Settings } from '../config.js';
import { FILES } from '../store/layout.js';
import { readTextFile } from '../text-file.js';
import { editSettings, type Edit } from './settings-text.js';

export interface TextHome {
  readonly name: string;
  read(): string;
  write(text: string): void;
}

/** A change of the pools, for any settings. */
export type Change = (settings: Settings, config: Config) => readonly Edit[];

/** The file is replaced in one step, and keeps its owner and mode. A symbolic link to it stays one. */
export function fileOf(store: string): TextHome {
  const name = join(store, FILES.config);
  const write = (text: string): void => {
    const path = realpathSync(name);
    const [draft, { uid, gid, mode }] = [`${path}.new`, statSync(path)];
    rmSync(draft, { force: true });
    const fd = openSync(draft, 'wx', 0o600);
    try {
      writeFileSync(fd, text);
      if (process.getuid?.() === 0) fchownSync(fd, uid, gid);
      fchmodSync(fd, mode & 0o777);
      fsyncSync(fd);
      renameSync(draft, path);
    } finally {
      closeSync(fd);
      rmSync(draft, { force: true });
    }
    new RealDirectory(dirname(path)).syncNow();
  };
  return { name, read: () => readTextFile(name), write };
}

export class SettingsFile {
  /** One command at a time changes the pools. */
  readonly turns = new Turns();

  /** `running` is the text that is in force. The file may have been edited since, and keeps those edits. */
  constructor(
    private readonly home: TextHome,
    public running: string,
  ) {}

  /** The text for a rebuild. Which pools are away is left out, as a rebuild is told which are at hand. */
  get lasting(): string {
    const away = Object.entries(parseSettings(this.running, this.home.name).pools).filter(([, pool]) => pool.away);
    const edits = away.map(([name]) => ({ path: ['pools', name, 'away'] }));
    return edits.length > 0 ? editSettings(this.running, edits) : this.running;
  }

  /** The file as it is now. It throws if that is not valid. */
  stored(): { text: string; config: Config } {
    return this.#changed(this.home.read(), () => []);
  }

  /** A text with some settings as they are in force. */
  except(text: string, kept: readonly (readonly string[])[]): { text: string; config: Config } {
    const running: unknown = parseSettings(this.running, this.home.name);
    const valueAt = (path: readonly string[]): unknown =>
      path.reduce((table, key) => (table as Record<string, unknown> | undefined)?.[key], running);
    return this.#changed(text, () => kept.flatMap((path) => [{ path }, { path, value: valueAt(path) }]));
  }

  /** The settings that the change would put in force. It throws if the file cannot take it. */
  preview(change: Change): Config {
    this.#changed(this.home.read(), change);
    return this.#changed(this.running, change).config;
  }

  /** Writes the change to the file, and returns the settings that are now in force. */
  commit(change: Change): Config {
    const stored = this.home.read();
    const [{ text }, running] = [this.#changed(stored, change), this.#changed(this.running, change)];
    try {
      if (text !== stored) this.home.write(text);
    } catch (error) {
      throw new Failure(`Cannot write ${this.home.name}: ${messageOf(error)}`);
    }
    this.running = running.text;
    return running.config;
  }

  #changed(before: string, change: Change): { text: string; config: Config } {
    const { name } = this.home;
    const settings = parseSettings(before, name);
    const text = editSettings(before, change(settings, checkSettings(settings, name)));
    return { text, config: checkSettings(parseSettings(text, name), name) };
  }
}
