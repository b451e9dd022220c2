#!/usr/bin/env node
// The entry point of `varve`.
import { readFileSync } from 'node:fs';
import { CommanderError } from 'commander';
import { codeOf } from '../base/errors.js';
import { toText } from '../base/text/names.js';
import { reportError } from './output.js';
import { buildProgram } from './program.js';

/** Node replaces bytes that are not UTF-8, and file names may hold them. */
function rawArguments(): string[] {
  const decoded = process.argv.slice(2);
  if (!decoded.some((text) => text.includes('\ufffd'))) return decoded;
  return readFileSync('/proc/self/cmdline', 'latin1')
    .split('\0')
    .slice(-decoded.length - 1, -1)
    .map(toText);
}

async function main(): Promise<void> {
  const args = rawArguments();
  // Where /sbin lacks our helper, mount.fuse runs `varve STORE MNT -o OPTIONS`, with suid and dev added unasked.
  if (args[0]?.includes('/') && args[2] === '-o') {
    process.exitCode = await (await import('./fstab.js')).mountForSystem(args, ['suid', 'dev']);
  } else await buildProgram().parseAsync(args, { from: 'user' });
}

process.stdout.on('error', (error) => process.exit(codeOf(error) === 'EPIPE' ? 0 : reportError(error)));
main().catch((error: unknown) => {
  process.exitCode = error instanceof CommanderError ? error.exitCode && 2 : reportError(error);
});
