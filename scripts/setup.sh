#!/bin/sh
# Installs and builds whatever is missing. Arguments name further Debian packages.
set -eu
cd "$(dirname "$0")/.."

present() {
  case $1 in
    fuse3) command -v fusermount3 ;;
    attr) command -v setfattr ;;
    systemd) command -v systemd-analyze ;;
    man-db) command -v mandb ;;
    ceph-*) command -v "$1" ;;
    *) command -v "$1" || dpkg-query -W -f '${Status}' "$1" | grep 'ok installed' ;;
  esac >/dev/null 2>&1
}

missing=
for package in fuse3 "$@"; do
  present "$package" || missing="$missing $package"
done
if [ -n "$missing" ]; then
  if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "Varve needs system packages that are missing. Run: sudo apt-get install$missing" >&2
    exit 1
  fi
  apt-get update -qq
  # shellcheck disable=SC2086
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing
fi

# The addon is missing after an install without scripts, and does not load under another release of Node.
installed() {
  [ -x node_modules/.bin/tsc ] && [ -f node_modules/.package-lock.json ] &&
    [ ! package-lock.json -nt node_modules/.package-lock.json ] &&
    node -e "new (require('better-sqlite3'))(':memory:')" 2>/dev/null
}

if installed; then
  sh scripts/build.sh
else
  echo 'Installing dependencies. If SQLite has to be compiled, this takes a minute or two.' >&2
  # Its prepare script builds.
  JOBS=max npm ci --include=dev
fi
