// A running `varve web`, and the means to ask it as its page does, or as no browser would.
import { once } from 'node:events';
import { cpSync, realpathSync } from 'node:fs';
import { request, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { fromText, type Bytes } from '../../base/text/names.js';
import type { Answer, CallName, Question } from '../../web/api.js';
import { MAIN, PROJECT, scratch, start, until, type Store } from '../support/mount.js';
import { strictly } from '../support/shell.js';

export const ANN = 2001;

/** Each with how the page spells it. */
export const HOSTILE_NAMES: readonly (readonly [name: Bytes, shown: string])[] = [
  ...[
    '<img src=x onerror=alert(1)>.html',
    `"'><script>alert(2)<`,
    '100%41 #?&=+;.svg',
    '__proto__',
    '..\\..\\x',
    'é😀',
  ].map((text) => [fromText(text), text] as const),
  ['line\r\nSet-Cookie: a', 'line\\x0d\\x0aSet-Cookie: a'],
  ['stray\xff\xc3(\x1b[2J', 'stray\\xff\\xc3(\\x1b[2J'],
  [fromText('no\u00a0break'), 'no\\u00a0break'],
  [fromText('photo\u202egnp.exe'), 'photo\\u202egnp.exe'],
];

export const HOSTILE_TEXT = '<svg xmlns="http://www.w3.org/2000/svg" onload="alert(3)"><script>alert(4)</script></svg>';

export const pathIn = ({ mnt }: Store, path: Bytes) => Buffer.from(`${mnt}/${path}`, 'latin1');

interface Asking {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string;
}

export async function listening(process: ReturnType<typeof start>) {
  const { output, child } = process;
  await until(() => output.stdout.includes('\n') || child.exitCode !== null);
  if (child.exitCode !== null) throw new Error(`varve web ended: ${(await process.done).stderr}`);
  const [first] = output.stdout.split('\n');
  const url: string = first.startsWith('{') ? JSON.parse(first).url : first;
  const { port, searchParams } = new URL(url);
  const token = searchParams.get('token')!;
  const open = (path: string, { body, ...options }: Asking = {}) =>
    request({ host: '127.0.0.1', port, path, agent: false, ...options }).end(body);
  const send = async (path: string, asking?: Asking) => {
    const [response] = (await once(open(path, asking), 'response')) as [IncomingMessage];
    const bytes = await buffer(response);
    return { status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() };
  };
  const posting = (question: unknown, headers?: OutgoingHttpHeaders): Asking => ({
    method: 'POST',
    headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json', ...headers },
    body: JSON.stringify(question),
  });
  const post = (name: string, question: unknown, headers?: OutgoingHttpHeaders) =>
    send(`/api/${name}`, posting(question, headers));
  const call = async <Name extends CallName>(name: Name, question: Question<Name>): Promise<Answer<Name>> => {
    const { status, text } = await post(name, question);
    if (status !== 200) throw new Error(`${status} ${text}`);
    return JSON.parse(text);
  };
  const download = async (question: Question<'download'>) => send((await call('download', question)).url!);
  const restore = async (question: Question<'planRestore'>) =>
    call('restore', { ...question, seal: (await call('planRestore', question)).seal });
  return { ...process, url, port, token, open, send, posting, post, call, download, restore };
}

export type Site = Awaited<ReturnType<typeof listening>>;

/** It is started inside the mount, which it must not keep busy. */
export const serving = (v: Store, ...args: string[]) =>
  listening(start(process.execPath, [MAIN, 'web', ...args], { cwd: v.mnt, timeoutMs: 3_600_000 }));

/** In a mount namespace where anyone can run the command, wherever the project lies. */
export function servingAnn({ mnt }: Store) {
  const home = scratch();
  for (const name of ['dist/bin', 'package.json']) cpSync(join(PROJECT, name), join(home, name), { recursive: true });
  const script = `cd ${home}; mkdir node_modules; touch node; mount --bind "$1" node_modules; mount --bind "$2" node
    exec setpriv --reuid ${ANN} --regid ${ANN} --clear-groups ./node dist/bin/main.js web "$3"`;
  const paths = [realpathSync(join(PROJECT, 'node_modules')), process.execPath, mnt];
  return listening(start('unshare', ['-m', 'bash', ...strictly(script, ...paths)]));
}
