// The lines in which two texts differ.
import { diffWordsWithSpace, structuredPatch } from 'diff';
import type { ComponentChildren, JSX } from 'preact';
import { useMemo } from 'preact/hooks';
import { Problem } from '../parts/controls.js';
import { count } from '../parts/format.js';
import { Inert } from '../parts/text.js';

const COMPARING_MS = 1500;
const MOST_LINES = 3000;
/** Words are marked only in lines up to this length, and with at most so many edits. */
const WORDS = { lineLength: 500, maxEditLength: 12 };

interface Line {
  readonly kind: 'same' | 'added' | 'removed' | 'gap' | 'note';
  readonly text: string;
  readonly numbers?: readonly [before: number | undefined, after: number | undefined];
}

function linesOf(before: string, after: string): Line[] | undefined {
  const patch = structuredPatch('', '', before, after, '', '', { context: 3, timeout: COMPARING_MS });
  return patch?.hunks.flatMap(({ oldStart, newStart, lines }, index): Line[] => [
    ...(index > 0 || oldStart > 1 ? [{ kind: 'gap' as const, text: '⋯' }] : []),
    ...lines.map((line): Line => {
      const text = line.slice(1);
      if (line.startsWith('+')) return { kind: 'added', text, numbers: [undefined, newStart++] };
      if (line.startsWith('-')) return { kind: 'removed', text, numbers: [oldStart++, undefined] };
      return line.startsWith(' ') ? { kind: 'same', text, numbers: [oldStart++, newStart++] } : { kind: 'note', text };
    }),
  ]);
}

/** Where one line alone took the place of another, the words that differ are marked. */
function wordsOf(lines: readonly Line[], index: number, { kind, text }: Line): ComponentChildren {
  const first = kind === 'removed' ? index : index - 1;
  const [above, old, current, below] = [-1, 0, 1, 2].map((offset) => lines[first + offset]);
  const isPair =
    old?.kind === 'removed' && current?.kind === 'added' && above?.kind !== 'removed' && below?.kind !== 'added';
  const isShort = isPair && old.text.length + current.text.length <= 2 * WORDS.lineLength;
  const words = isShort && diffWordsWithSpace(old.text, current.text, { maxEditLength: WORDS.maxEditLength });
  // A line's carriage return is shown only where it may be the difference.
  if (!words) return <Inert text={text} kept={kind === 'same' ? '\t\r' : '\t'} />;
  return words.map(({ value, added, removed }) => {
    if (!added && !removed) return <Inert text={value} kept={'\t\r'} />;
    return (
      added === (kind === 'added') && (
        <mark>
          <Inert text={value} kept={'\t'} />
        </mark>
      )
    );
  });
}

export function Difference({ before, after }: { before: string; after: string }): JSX.Element {
  const lines = useMemo(() => linesOf(before, after), [before, after]);
  if (!lines) return <Problem text="These versions differ too much to be compared here. Download them." />;
  const total = (kind: Line['kind']): string => count(lines.filter((line) => line.kind === kind).length, 'line');
  return (
    <>
      <p class="faint">
        {total('added')} added, {total('removed')} removed.
        {lines.length > MOST_LINES && ` Only the first ${count(MOST_LINES, 'line')} are shown.`}
      </p>
      <div class="code" tabIndex={0} role="region" aria-label="Differences">
        <table class="diff">
          <tbody>
            {lines.slice(0, MOST_LINES).map((line, index) => (
              <tr class={line.kind}>
                <td>{line.numbers?.[0]}</td>
                <td>{line.numbers?.[1]}</td>
                <td>{line.kind === 'added' ? '+' : line.kind === 'removed' ? '−' : ''}</td>
                <td>{wordsOf(lines, index, line)}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
    </>
  );
}
