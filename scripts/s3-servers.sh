#!/bin/sh
# Installs the S3 servers that the tests need and Debian lacks, moto and MinIO, unless they are on PATH.
set -eu
cd "$(dirname "$0")/.."

home=$PWD/node_modules/.s3-servers
PATH=$PATH:$home/bin
if command -v moto_server >/dev/null && command -v minio >/dev/null; then exit 0; fi

if ! command -v micromamba >/dev/null; then
  echo 'The S3 tests need moto_server and minio. Put both on PATH, or install micromamba and run this again.' >&2
  exit 1
fi
# An install that is cut short must not pass for a whole one.
rm -rf "$home"
trap 'rm -rf "$home"' EXIT
trap 'exit 1' INT TERM
micromamba create -y -q -p "$home" -c conda-forge moto flask flask-cors minio-server
trap - EXIT
