// Times and counts as the page words them, in the reader's own zone.
const DAY = { day: 'numeric', month: 'short', year: 'numeric' } as const;
const MINUTE = { hour: '2-digit', minute: '2-digit' } as const;
const TO_MINUTE = new Intl.DateTimeFormat(undefined, { ...DAY, ...MINUTE });
const TO_SECOND = new Intl.DateTimeFormat(undefined, { ...DAY, ...MINUTE, second: '2-digit' });
const TO_MILLISECOND = new Intl.DateTimeFormat(undefined, {
  ...DAY,
  ...MINUTE,
  second: '2-digit',
  fractionalSecondDigits: 3,
});

/** The name of an instant has more digits than a date takes. */
export function msOf(time: string): number {
  return Date.parse(time.replace(/(\.\d{3})\d+/, '$1'));
}

/** A program can give a file a time that no calendar has. */
export function localTime(time: string | number, withSeconds = false): string {
  const date = new Date(typeof time === 'string' ? msOf(time) : time);
  return Number.isNaN(date.getTime()) ? '–' : (withSeconds ? TO_SECOND : TO_MINUTE).format(date);
}

/** With as many digits as tell it from the other instants. */
export function distinctTime(time: string, all: readonly string[]): string {
  const shares = (length: number): boolean =>
    all.some((other) => other !== time && other.startsWith(time.slice(0, length)));
  if (!shares('2026-03-01T14:30:05'.length)) return localTime(time, true);
  const digits = /\.(\d+)/.exec(time)?.[1] ?? '';
  const isClose = shares('2026-03-01T14:30:05.250'.length);
  return TO_MILLISECOND.formatToParts(msOf(time))
    .map(({ type, value }) => (type === 'fractionalSecond' && isClose ? digits : value))
    .join('');
}

/** The daemon's messages name instants in UTC. */
export function withLocalTimes(message: string): string {
  return message.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) =>
    Number.isNaN(msOf(time)) ? time : localTime(time, true),
  );
}

export function octal(mode: number): string {
  return mode.toString(8).padStart(3, '0');
}

/** As 2026-03-01T14:30:05. */
export function localIso(ms: number): string {
  return new Date(ms - new Date(ms).getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

export function count(amount: number, noun: string, plural = `${noun}s`): string {
  return `${amount.toLocaleString('en-US')} ${amount === 1 ? noun : plural}`;
}

export function span(seconds: number): string {
  if (seconds < 90) return count(Math.max(1, Math.round(seconds)), 'second');
  if (seconds < 90 * 60) return count(Math.round(seconds / 60), 'minute');
  return seconds < 48 * 3600 ? count(Math.round(seconds / 3600), 'hour') : count(Math.round(seconds / 86_400), 'day');
}

export function listed(words: readonly string[]): string {
  return new Intl.ListFormat('en').format(
    words.length > 8 ? [...words.slice(0, 7), `${words.length - 7} more`] : words,
  );
}
