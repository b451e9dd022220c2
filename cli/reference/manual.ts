// Writes the manual page from the outline of the commands.
import { must } from '../../base/assert.js';
import type { OptionOutline, Outline } from './outline.js';

type Terms = Readonly<Record<string, string>>;

const DESCRIPTION = [
  'Varve mounts a store as a directory. Writes go to a log on disk, cold data moves to a tape library or to S3, ' +
    'any read brings it back, and every past instant stays readable.',
  'MNT is any path inside a mount. A directory given as PATH means its whole tree. Sizes are written like 512MiB or ' +
    '1.5TB, durations like 90s or 7d, and times in ISO 8601 or like 10m-ago.',
];

const CLOSING: Readonly<Record<string, Terms>> = {
  FILES: {
    'STORE/varve.toml': 'The settings, read when the store is mounted.',
    'STORE/rules.toml': "The migrator's rules.",
    'STORE/varve.log': 'The log of a daemon in the background.',
    'MNT/.at/TIME/': 'The tree at that instant.',
    'MNT/.snapshots/NAME/': 'A named instant.',
    'MNT/.versions/PATH/': 'One entry for each version of what that path has held.',
  },
  ENVIRONMENT: {
    'AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_PROFILE, AWS_REGION': 'How init, mount and rebuild reach S3.',
  },
  'EXIT STATUS': { 0: 'Success.', 1: 'The operation failed, wholly or in part.', 2: 'Wrong usage or configuration.' },
};

/** Text that roff prints as it is, so that an example can be pasted into a shell. */
function escape(text: string): string {
  const glyphs: Terms = {
    '\\': '\\e',
    '-': '\\-',
    "'": '\\(aq',
    '"': '\\(dq',
    '`': '\\(ga',
    '~': '\\(ti',
    '^': '\\(ha',
  };
  return text
    .replace(/[\\\-'"`~^]/g, (character) => glyphs[character] ?? character)
    .replace(
      /[^\n -~]/gu,
      (character) =>
        `\\[u${must(character.codePointAt(0), 'a match is not empty').toString(16).toUpperCase().padStart(4, '0')}]`,
    )
    .replace(/^\./gm, '\\&.');
}

const bold = (text: string): string => `\\fB${escape(text)}\\fR`;
const placeholder = (name: string): string => `\\fI${escape(name.toUpperCase())}\\fR`;
const item = (term: string, meaning: string): string[] => ['.TP', term, escape(meaning)];

function optionItem({ flags, value, description }: OptionOutline): string[] {
  return item(flags.map(bold).join(', ') + (value ? ` ${placeholder(value.name)}` : ''), description);
}

function commandText({ words, description, parameters, options, examples, children }: Outline): string[] {
  if (children.length > 0) return children.flatMap(commandText);
  const own = options.filter(({ flags }) => !flags.includes('--help'));
  const usage = parameters.map(({ name, required, variadic }) => {
    const text = placeholder(name) + (variadic ? '...' : '');
    return required ? text : `[${text}]`;
  });
  return [
    ...item(
      [bold(words.join(' ')), ...usage].join(' '),
      `${description.replace(/^./, (first) => first.toUpperCase())}.`,
    ),
    '.RS',
    ...parameters.flatMap(({ name, description }) => (description ? item(placeholder(name), description) : [])),
    ...own.flatMap(optionItem),
    '.PP',
    '.EX',
    ...examples.map((example) => escape(`$ ${example}`)),
    '.EE',
    '.RE',
  ];
}

/** varve(1), in roff. */
export function manualPage(root: Outline, version: string): string {
  const groups = [...new Set(root.children.map(({ group }) => group))];
  const lines = [
    `.TH VARVE 1 "" "Varve ${escape(version)}" "User Commands"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    `varve \\- ${escape(root.description.replace(/\.$/, ''))}`,
    '.SH SYNOPSIS',
    `${bold('varve')} ${placeholder('command')} [${placeholder('option')}...] [${placeholder('argument')}...]`,
    '.SH DESCRIPTION',
    DESCRIPTION.map(escape).join('\n.PP\n'),
    ...root.options.flatMap(optionItem),
    '.SH COMMANDS',
    ...groups.flatMap((name) => [
      `.SS ${escape(name)}`,
      ...root.children.filter(({ group }) => group === name).flatMap(commandText),
    ]),
    ...Object.entries(CLOSING).flatMap(([heading, terms]) => [
      `.SH ${heading}`,
      ...Object.entries(terms).flatMap(([term, meaning]) => item(bold(term), meaning)),
    ]),
    '.SH SEE ALSO',
    `${bold('fstab')}(5), ${bold('mount')}(8), ${bold('fusermount3')}(1)`,
  ];
  return `${lines.join('\n')}\n`;
}
