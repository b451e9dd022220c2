// The command that serves the page.
import type { Command } from 'commander';
import { locate } from '../../daemon/control/locate.js';
import { define, reporting, whole, type Reporting } from '../define.js';
import { printJson, writeLines } from '../output.js';

const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

async function web(mnt: string, flags: Reporting & { port?: number }): Promise<void> {
  const located = locate(mnt);
  // A working directory in the mount would keep it from being unmounted.
  process.chdir('/');
  const { serve } = await import('../../web/server.js');
  const { url, port } = await serve(located, flags.port ?? 0);
  // The daemon cancels what was being read or searched when its connection closes, and finishes a restore.
  for (const signal of ENDING_SIGNALS) process.once(signal, () => process.exit(0));
  if (flags.json) return printJson({ url, port }, 0);
  // A narrow terminal must not get the address wrapped.
  process.stdout.write(`${url}\n`);
  if (!process.stderr.isTTY) return;
  writeLines(process.stderr, ['Open that address in a browser. Whoever has it can act as you here. Ctrl-C stops it.']);
}

export function addWebCommand(program: Command): void {
  reporting(
    define(
      program,
      'web <mnt>',
      'serve a page for browsing history and tiers, on 127.0.0.1, until stopped',
      'varve web /mnt/data --port 8420',
    ).option('--port <number>', 'the port to listen on (default: any that is free)', whole(0, 65_535)),
  ).action(web);
}
