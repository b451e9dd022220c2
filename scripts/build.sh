#!/bin/sh
# Makes dist/. npm also runs this when it packs the project or installs it from git.
set -eu
cd "$(dirname "$0")/.."

# npm would link its temporary clone into the global directory, and then delete the clone.
if [ -n "${_PACOTE_NO_PREPARE_:-}" ] && [ "${npm_config_global:-}" = true ] && [ "${npm_config_install_links:-}" != true ]; then
  echo 'npm cannot build a git URL during a global install. Run: npm install --global "$(npm pack URL)"' >&2
  exit 1
fi

if [ ! -x node_modules/.bin/rolldown ]; then
  # Packing needs no native addon, but `npm install --global .` runs Varve from this very directory.
  if [ "${npm_command:-}" = pack ]; then unbuilt=true; else unbuilt=false; fi
  # The last flags undo what `npm install --global` and `npm pack --dry-run` pass down.
  npm install --no-save --include=dev --ignore-scripts=$unbuilt --global=false --dry-run=false --prefix . >&2
fi
node scripts/compile.js >&2
node scripts/bundle.js >&2
node dist/bin/main.js man >dist/varve.1
