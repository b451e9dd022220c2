// Keeps a recall that waits for restores in the store, so that it goes on after the next mount.
import { randomUUID } from 'node:crypto';
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { sleep } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { parseJson } from '../base/text/json.js';
import { RealDirectory } from '../devices/disk/directory.js';
import type { Move, MoveReport } from '../fs/tiering/move.js';
import type { Running } from './jobs.js';
import type { Service } from './methods/method.js';
import { FILES } from './store/layout.js';

const NOTICE = 'recall';
const RETRY_MS = 10_000;

export class SavedRecall {
  readonly #path: string | undefined;
  #saved: boolean;

  /** With a `name`, it is one that an earlier mount saved. */
  constructor(
    private readonly service: Service,
    readonly request: unknown,
    private readonly name?: string,
  ) {
    this.#path = service.mounted && join(service.mounted.store, FILES.recalls, name ?? `${randomUUID()}.json`);
    this.#saved = name !== undefined;
  }

  /** What earlier mounts left unfinished. The request of a damaged one is undefined. */
  static all(service: Service): SavedRecall[] {
    const home = service.mounted && join(service.mounted.store, FILES.recalls);
    if (home === undefined || !existsSync(home)) return [];
    const read = (name: string): unknown =>
      name.endsWith('.json') ? parseJson(readFileSync(join(home, name))) : undefined;
    return readdirSync(home).map((name) => new SavedRecall(service, read(name), name));
  }

  /** `move` makes a new one for each try. */
  async run(move: () => Move, subject: string, running: Running): Promise<MoveReport> {
    const { fs, jobs, notices } = this.service;
    const supervision = {
      ...running,
      onRestoring: (seconds: number): void => {
        this.#save();
        running.onRestoring?.(seconds);
      },
      // A recall in order then waits for its reader, who does not outlive the mount.
      detach: (): void => {
        this.forget();
        running.detach();
      },
    };
    const tell = (cause: string): void => {
      if (!this.#saved || running.isAttended?.() || running.signal.aborted) return;
      notices.set(NOTICE, `The recall of ${subject} did not finish. ${cause} The next recall ends this notice.`);
    };
    if (this.name === undefined) notices.delete(NOTICE);
    // The daemon could end between its answer to --no-wait and the first restore.
    if (fs.hsm.cache.mayNeedRestores) this.#save();
    try {
      for (let again = this.name !== undefined; ; again = true) {
        while (again && !(await this.#isReachable())) await sleep(fs.options.clock, RETRY_MS, running.signal);
        const report = await move().run(supervision);
        const [failure] = report.failures;
        if (failure && this.#saved && !running.isAttended?.() && !(await this.#isReachable())) continue;
        if (failure) tell(failure.error);
        if (!jobs.closed || !failure) this.forget();
        return report;
      }
    } catch (error) {
      tell(messageOf(error));
      if (!jobs.closed) this.forget();
      throw error;
    }
  }

  forget(): void {
    if (this.#saved) this.#change((path) => rmSync(path, { force: true }));
    this.#saved = false;
  }

  /** Whether the libraries that restore answer. After a reboot the network may come up later than the mount. */
  async #isReachable(): Promise<boolean> {
    const { hsm, options } = this.service.fs;
    const restoring = [...options.devices, ...hsm.pools.sources()].filter(
      ({ library }) => library.request !== undefined,
    );
    const cold = restoring.filter(({ library }) => library.traits.readsByRequest);
    return hsm.libraries.refresh(cold.length > 0 ? cold : restoring).then(
      () => true,
      () => false,
    );
  }

  #save(): void {
    if (this.#saved) return;
    this.#saved = true;
    this.#change((path) => {
      if (mkdirSync(dirname(path), { recursive: true, mode: 0o700 }))
        new RealDirectory(dirname(dirname(path))).syncNow();
      const fd = openSync(`${path}.new`, 'w', 0o600);
      try {
        writeFileSync(fd, JSON.stringify(this.request));
        fsyncSync(fd);
      } finally {
        closeSync(fd);
      }
      renameSync(`${path}.new`, path);
    });
  }

  /** A full disk does not stop the recall. It is then only not taken up again. */
  #change(change: (path: string) => void): void {
    if (this.#path === undefined) return;
    try {
      change(this.#path);
      new RealDirectory(dirname(this.#path)).syncNow();
    } catch (error) {
      this.service.fs.options.log.warn({ cause: messageOf(error) }, 'cannot keep track of a recall');
    }
  }
}
