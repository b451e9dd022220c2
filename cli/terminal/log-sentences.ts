// Turns lines of a JSON log into sentences, for someone who watches a long-running command.
import { parseJson } from '../../base/text/json.js';
import { localTime } from './local-time.js';

export type LogFields = Readonly<Record<string, unknown>>;

const BOOKKEEPING = ['level', 'time', 'pid', 'msg', 'cause', 'suppressed'];
const WARNING_LEVEL = 40;

function plainly({ msg, cause, ...fields }: LogFields): string {
  const details = Object.entries(fields).flatMap(([name, value]) =>
    BOOKKEEPING.includes(name) || typeof value === 'object' ? [] : `${name} ${value as string}`,
  );
  const message = String(msg).replace(/^./, (first) => first.toUpperCase());
  return `${message}${details.length > 0 ? ` (${details.join(', ')})` : ''}${typeof cause === 'string' ? `: ${cause}` : '.'}`;
}

/** `describe` words the messages that it knows. Any other is shown with its fields. */
export function sentencesOf(line: string, describe: (fields: LogFields) => string[] | undefined): string[] {
  const fields = parseJson(line) as LogFields | undefined;
  if (typeof fields?.time !== 'string') return [line.trimEnd()];
  const [first = '', ...more] = describe(fields) ?? plainly(fields).split('\n');
  const warning = Number(fields.level) >= WARNING_LEVEL ? 'Warning: ' : '';
  const dropped =
    typeof fields.suppressed === 'number' ? [`Lines like this that were left out: ${fields.suppressed}.`] : [];
  const time = localTime(fields.time.replace(/\.\d+/, ''));
  return [`${time} ${warning}${first}`, ...[...more, ...dropped].map((text) => `  ${text}`)];
}
