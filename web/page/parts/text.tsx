// Shows names and contents as they are. What would be invisible, or would turn other text round, is spelled out.
import type { JSX } from 'preact';
import type { Bytes } from '../../../base/text/names.js';

/** Joiners, variation selectors and the wide space are left alone, since some scripts and emoji are written with them. */
const HIDDEN = /((?![ \u3000\p{Join_Control}\p{Variation_Selector}])[\p{Cc}\p{Cs}\p{Cf}\p{Z}\p{DI}])/u;
const SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
const MOST_MARKS = 200;
const strict = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** As `toText` in base/, which needs Node. */
function decode(bytes: Bytes): string {
  return bytes.replace(SEQUENCE, (sequence) => {
    const codes = Uint8Array.from(sequence, (byte) => byte.charCodeAt(0));
    try {
      return strict.decode(codes);
    } catch {
      return String.fromCharCode(...Array.from(codes, (code) => 0xdc00 + code));
    }
  });
}

function spell(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  const isByte = code < 0x80 || (code >= 0xdc80 && code <= 0xdcff);
  return isByte ? `\\x${(code & 0xff).toString(16).padStart(2, '0')}` : `\\u${code.toString(16).padStart(4, '0')}`;
}

/** For a title or a label, which can hold no marks. */
export function plainName(bytes: Bytes): string {
  return decode(bytes).replace(new RegExp(HIDDEN, 'gu'), spell);
}

/** `kept` lists the hidden characters that are to act as usual. */
export function Inert({ text, kept = '' }: { text: string; kept?: string }): JSX.Element {
  const parts: (string | JSX.Element)[] = [];
  let run = '';
  for (const [index, part] of text.split(HIDDEN).entries()) {
    if (index % 2 === 0 || kept.includes(part)) run += part;
    else if (parts.length >= 2 * MOST_MARKS) run += spell(part);
    else {
      parts.push(run, <span class="spelled">{spell(part)}</span>);
      run = '';
    }
  }
  return (
    <>
      {parts}
      {run}
    </>
  );
}

export function Name({ of }: { of: Bytes }): JSX.Element {
  return (
    <bdi class="name" dir="ltr">
      <Inert text={decode(of)} />
    </bdi>
  );
}

/** A message of the daemon, which puts commands between backticks. */
export function Sentence({ text }: { text: string }): JSX.Element {
  const parts = text.split(/`([^`]+)`/).map((part, index) => {
    // Some languages write a time with a narrow space.
    const inert = <Inert text={part} kept={'\n\u202f'} />;
    return index % 2 === 1 ? <code>{inert}</code> : inert;
  });
  return <>{parts}</>;
}
