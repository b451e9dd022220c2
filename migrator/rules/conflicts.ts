// Finds rules that contradict each other.
import { firstOf } from '../../base/assert.js';
import { parseExpression } from '../../fs/query/conditions/compile.js';
import type { Syntax } from '../../fs/query/language/parser.js';
import { tryDuration, trySize } from '../../base/text/units.js';
import { releases, type FileRule } from './rule.js';

/** The same for conditions that differ only in layout, letter case, units or the order of their terms. */
function canonical(syntax: Syntax): string {
  switch (syntax.kind) {
    case 'and':
    case 'or': {
      const flat = (term: Syntax): Syntax[] => (term.kind === syntax.kind ? term.terms.flatMap(flat) : [term]);
      const terms = [...new Set(flat(syntax).map(canonical))].sort();
      return terms.length === 1 ? firstOf(terms) : `${syntax.kind}(${terms.join()})`;
    }
    case 'not':
      return `not(${canonical(syntax.term)})`;
    case 'flag':
      return syntax.field.text.toLowerCase();
    case 'has':
      return JSON.stringify(syntax.field.text);
    case 'comparison': {
      const { text } = syntax.value;
      const field = syntax.field.text.includes('.') ? syntax.field.text : syntax.field.text.toLowerCase();
      const amount = /^(size|online)$/.test(field) ? trySize(text) : /^last_|^.time$/.test(field) && tryDuration(text);
      return JSON.stringify([field, syntax.operator.text, amount || text]);
    }
  }
}

function undoes(a: FileRule, b: FileRule): boolean {
  if (a.action === 'keep') return b.action === 'archive' || releases(b);
  return (a.action === 'recall' || a.action === 'pin') && releases(b);
}

/** Whether nothing but their order in the file would decide between opposite actions. */
export function contradict(a: FileRule, b: FileRule): boolean {
  const together = a.priority === b.priority && (a.on === b.on || a.action === 'keep' || b.action === 'keep');
  const opposite = undoes(a, b) || undoes(b, a);
  return together && opposite && canonical(parseExpression(a.where)) === canonical(parseExpression(b.where));
}
