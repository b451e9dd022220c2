// Where the daemon's log goes, and how it is kept from flooding.
import { fstatSync, openSync, closeSync, renameSync, writeSync } from 'node:fs';
import { pino, type Logger } from 'pino';
import type { Clock } from '../base/clock.js';

const WINDOW_US = 60e6;
/** How many lines a minute may have the same message, and how many of those may be about the same thing. */
const ALLOWED = { perMessage: 100, perSubject: 3 };
const FILE_LIMIT_BYTES = 16 * 2 ** 20;

export interface LogSink {
  write(line: string): void;
}

// A full disk or a closed pipe must not stop the mount, so a line that cannot be written is dropped.
function tryTo(action: () => unknown): void {
  try {
    action();
  } catch {
    return;
  }
}

export const standardError: LogSink = { write: (line) => tryTo(() => writeSync(2, line)) };

/** Keeps the file and one older one, each up to a limit. */
export function logFile(path: string): LogSink {
  let fd = openSync(path, 'a', 0o600);
  const rotate = (): void => {
    renameSync(path, `${path}.1`);
    const old = fd;
    fd = openSync(path, 'a', 0o600);
    closeSync(old);
  };
  return {
    write(line) {
      tryTo(() => fstatSync(fd).size > FILE_LIMIT_BYTES && rotate());
      tryTo(() => writeSync(fd, line));
    },
  };
}

/** Under a repeated fault it drops lines, and the next one with that message says how many in `suppressed`. */
export function createLogger(level: string, sink: LogSink, clock: Clock): Logger {
  const counts = new Map<string, number>();
  const suppressed = new Map<string, number>();
  let windowUs = 0;
  const count = (key: string): number => {
    const times = (counts.get(key) ?? 0) + 1;
    counts.set(key, times);
    return times;
  };
  const admits = (message: string, subject: unknown): boolean => {
    if (Math.abs(clock.nowUs() - windowUs) > WINDOW_US) {
      windowUs = clock.nowUs();
      counts.clear();
    }
    if ((counts.get(message) ?? 0) >= ALLOWED.perMessage) return false;
    return count(`${message}\0${JSON.stringify(subject)}`) <= ALLOWED.perSubject && count(message) > 0;
  };
  return pino(
    {
      level,
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      hooks: {
        logMethod([first, second], method) {
          const fields = (typeof first === 'object' ? first : {}) as Record<string, unknown>;
          const message = typeof first === 'string' ? first : String(second);
          if (!admits(message, fields.path ?? fields)) {
            suppressed.set(message, (suppressed.get(message) ?? 0) + 1);
            return;
          }
          method.call(this, { ...fields, suppressed: suppressed.get(message) }, message);
          suppressed.delete(message);
        },
      },
    },
    sink,
  );
}
