// Writes shell completion scripts from the outline of the commands.
import { lastOf } from '../../base/assert.js';
import { flatten, type Outline, type Parameter } from './outline.js';

const PATH_LIKE = /^(store|mnt|path|file|dir|directory|dest|location|command)$/;

function quote(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

function namesOf({ children }: Outline): string[] {
  return children.map(({ words }) => lastOf(words));
}

function bash(root: Outline): string {
  const commands = flatten(root);
  const arms = (list: (command: Outline) => (readonly [key: string, words: readonly string[]])[]): string =>
    commands
      .flatMap(list)
      .map(([key, words]) => `    ${quote(key)}) offered=${quote(words.join(' '))} ;;`)
      .join('\n');
  const values = arms(({ words, options }) =>
    options.flatMap(({ flags, value }) =>
      flags.flatMap((flag) => (value ? [[[...words, flag].join(' '), value.choices ?? []] as const] : [])),
    ),
  );
  const flags = arms(({ words, options }) => [[`${words.join(' ')} -`, options.flatMap((option) => option.flags)]]);
  const positions = arms((command) =>
    (command.children.length > 0 ? [namesOf(command)] : command.parameters.map(({ choices }) => choices)).flatMap(
      (choices, index) => (choices ? [[`${command.words.join(' ')} ${index}`, choices] as const] : []),
    ),
  );
  return `# Bash completion for varve. Where it offers nothing, bash completes file names.
_varve_offer() {
  case $1 in
${values}
${flags}
${positions}
    *) return 1 ;;
  esac
}

_varve() {
  local command=varve position=0 option= offered= word current=\${COMP_WORDS[COMP_CWORD]}
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ $word == -- ]]; then
      return
    elif [[ -n $option ]]; then
      [[ $word == = ]] || option=
    elif [[ $word == -* ]]; then
      _varve_offer "$command $word" && option=$word
    elif ((position == 0)) && _varve_offer "$command $word -"; then
      command+=" $word"
    else
      ((++position))
    fi
  done
  offered=
  [[ $current == = ]] && current=
  if [[ -n $option ]]; then
    _varve_offer "$command $option"
  elif [[ $current == -* ]]; then
    _varve_offer "$command -"
  else
    _varve_offer "$command $position"
  fi
  mapfile -t COMPREPLY < <(compgen -W "$offered" -- "$current")
}

complete -o default -F _varve varve
`;
}

function zshFunction(command: Outline): string {
  const name = `_${command.words.join('_')}`;
  const escape = (text: string): string => text.replace(/[\\[\]:]/g, '\\$&');
  const action = ({ name, choices }: Parameter): string =>
    `:${escape(name)}:${choices ? `(${choices.join(' ')})` : PATH_LIKE.test(name) ? '_files' : ' '}`;
  const options = command.options.flatMap(({ flags, value, description }) =>
    flags.map((flag) => {
      const joint = !value ? '' : flag.startsWith('--') ? '=' : '+';
      return `${value ? '*' : ''}${flag}${joint}[${escape(description)}]${value ? action(value) : ''}`;
    }),
  );
  const call = (start: string, rest: readonly string[]): string =>
    [start, ...[...options, ...rest].map(quote)].join(' \\\n    ');
  if (command.children.length === 0) {
    const parameters = command.parameters.map((parameter) => `${parameter.variadic ? '*' : ''}${action(parameter)}`);
    return `${name}() {\n  ${call('_arguments -S', parameters)}\n}`;
  }
  const entries = command.children.map(({ words, description }) => quote(`${words.at(-1)}:${description}`));
  return `${name}() {
  local curcontext=$curcontext state state_descr line
  local -A opt_args
  local -a entries=(\n    ${entries.join('\n    ')}\n  )
  ${call('_arguments -C', [':command:->command', '*:: :->rest'])} && return
  case $state in
    command) _describe command entries ;;
    rest) (( $+functions[${name}_$words[1]] )) && ${name}_$words[1] ;;
  esac
}`;
}

// The file works both from $fpath, where it is the body of _varve, and when it is sourced.
function zsh(root: Outline): string {
  const last = 'if [[ $funcstack[1] == _varve ]]; then _varve "$@"; else compdef _varve varve; fi';
  return `${['#compdef varve', ...flatten(root).map(zshFunction), last].join('\n\n')}\n`;
}

export const COMPLETIONS = { bash, zsh };
