// Shows instants in the reader's time zone. With its offset, each is still one word that any command reads back.

/** A time with more digits names an era of the clock, which only its UTC form can do. */
const UTC_TIME = String.raw`\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,6})?Z`;
const WHOLE = new RegExp(`^${UTC_TIME}$`);
/** Only a word of its own inside a sentence. A line that starts with one is naming a file. */
const IN_SENTENCE = new RegExp(String.raw`(?<=\S +)${UTC_TIME}(?=[.,;:)\x60]*(?: |$))`, 'g');

/** Any other text stays as it is, and so does a time in a zone that has no offset. */
export function localTime(text: string): string {
  const ms = WHOLE.test(text) ? Date.parse(`${text.slice(0, 19)}Z`) : NaN;
  const minutes = -new Date(ms).getTimezoneOffset();
  if (!Number.isInteger(minutes) || minutes === 0) return text;
  const offset = (minutes < 0 ? '-' : '+') + new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16);
  return new Date(ms + minutes * 60_000).toISOString().slice(0, -5) + text.slice(19, -1) + offset;
}

/** What the user typed stays as it is, since it may be the name of a file or a snapshot. */
export function withLocalTimes(sentence: string, typed: readonly string[] = process.argv): string {
  return sentence.replace(IN_SENTENCE, (time) => (typed.includes(time) ? time : localTime(time)));
}
