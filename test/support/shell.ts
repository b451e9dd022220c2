// Bash in which no failure passes unnoticed. `set -e` alone overlooks several kinds.

/** `fails` stands in for `!`. The traps carry a failure out of `$(...)`, whose status is lost among arguments. */
const PRELUDE = `
fails() {
  local status=0; "$@" || status=$?
  if ((status == 0 || status == 127)); then echo "Expected a refusal, but got exit $status: $*" >&2; exit 1; fi
}
trap 'exit 1' USR1; trap 'if ((BASHPID != $$)); then kill -USR1 $$; fi' ERR`;

const UNCHECKED = [
  [/(^|[;\n(){|&]|\b(do|then|else))\s*!\s/, 'A negated command stops nothing. Write `fails COMMAND`.'],
  [/&&/, 'A failure before && stops nothing. Write `;`.'],
  [/\|\|\s*(true\b|:)/, '`|| true` hides every failure. Write `fails COMMAND`, or an `if`.'],
  [/(^|[;\n(&])\s*wait\s*($|[;\n)])/, 'A bare `wait` ignores how the jobs ended. Wait for each by its id.'],
  [/\bsh -c ('[^']*|"[^"]*)[;\n]/, 'An inner shell goes on after a failure. Write `sh -ec`.'],
] as const;

/** The arguments with which `bash` runs a script. It throws if the script has a command whose failure is ignored. */
export function strictly(script: string, ...args: string[]) {
  for (const [pattern, advice] of UNCHECKED) if (pattern.test(script)) throw new Error(`${advice}\n${script}`);
  // Bash may take the socket that Node gives it as its input for a remote login, and then reads its start-up files.
  return ['--norc', '-Eeuo', 'pipefail', '-O', 'inherit_errexit', '-c', `${PRELUDE}\n${script}`, 'bash', ...args];
}
