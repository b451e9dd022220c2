// Python reaches the system calls that Node and the shell lack.
import { run, succeed, MAIN, type RunOptions, type Store } from './mount.js';

const PRELUDE = `
import ctypes, datetime, errno, json, mmap, os, signal, subprocess, sys, threading, time
libc = ctypes.CDLL(None, use_errno=True)
MNT = os.environ['MNT']; os.chdir(MNT)
def attempt(*args): return subprocess.run([os.environ['NODE'], os.environ['MAIN'], *args], capture_output=True, text=True, timeout=60)
def varve(*args):
    done = attempt(*args); assert done.returncode == 0, done.stderr; return done.stdout.strip()
def put(path, data):
    with open(path, 'wb') as f: f.write(data)
def get(path):
    with open(path, 'rb') as f: return f.read()
def instant():
    time.sleep(0.002); now = datetime.datetime.now(datetime.timezone.utc).isoformat(); time.sleep(0.002)
    return now.replace('+00:00', 'Z')
def until(condition):
    deadline = time.time() + 30
    while not condition(): assert time.time() < deadline, 'never happened'; time.sleep(0.01)
def same(got, wanted): assert got == wanted, f'{got!r:.300} is not {wanted!r:.300}'
`;

/** Runs a program in the mount, and fails if it does. Its indentation is taken from its first line. */
export function python({ mnt }: Pick<Store, 'mnt'>, program: string, options: RunOptions = {}) {
  const indent = /^\n( *)/.exec(program)?.[1] ?? '';
  const env = { NODE: process.execPath, MAIN, MNT: mnt, ...options.env };
  return succeed(
    run('/usr/bin/python3', ['-c', PRELUDE + program.replaceAll(`\n${indent}`, '\n')], { ...options, env }),
  );
}
