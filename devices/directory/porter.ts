// The process that does all I/O on one directory pool. A share that hangs holds up this process, and never the daemon.
import { mkdir } from 'node:fs/promises';
import { Socket } from 'node:net';
import { dirname } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { Files, syncFolder } from './files.js';
import { receive, send, type Acceptance, type Answer, type Order } from './messages.js';
import { Absent, causeOf, MARKER, MARKER_VERSION, Root } from './site.js';
import { viewOfSlot } from './tray.js';

type Outcome = [result: Answer['result'], bytes?: Buffer];

const [directory = '', acceptance = ''] = process.argv.slice(2);
const accepts = JSON.parse(acceptance) as Acceptance;
const socket = new Socket({ fd: 3 });

async function establish(pool: string): Promise<void> {
  if (await mkdir(directory, { recursive: true, mode: 0o700 })) await syncFolder(dirname(directory));
  await Root.within(directory, async (root) => {
    try {
      await root.inspect(accepts);
    } catch (error) {
      if (!(error instanceof Absent && error.absence.kind === 'empty')) throw error;
      const marker = Buffer.from(`${JSON.stringify({ version: MARKER_VERSION, pool })}\n`);
      await new Files(root.path, () => undefined).create(MARKER, [marker]);
    }
  });
}

async function perform(root: Root, files: Files, errand: Order, parts: readonly Buffer[]): Promise<Outcome> {
  switch (errand.kind) {
    case 'look':
    case 'establish':
      return [true];
    case 'list':
      return [await files.list(errand.folder, errand.stem, errand.after)];
    case 'get': {
      const { key, maxBytes, slot } = errand;
      const room = (length: number): Buffer =>
        slot === undefined ? Buffer.allocUnsafe(length) : viewOfSlot(slot, length);
      const read = (): Promise<Buffer | undefined> => files.get(key, room, maxBytes);
      // An error counts against the file only if it comes again while the share answers.
      const bytes = await read().catch(() => root.inspect(accepts).then(read));
      return bytes ? [true, bytes] : [false];
    }
    case 'create':
      return [await files.create(errand.key, parts)];
    case 'remove':
      await files.remove(errand.key);
      return [true];
  }
}

async function serve(errand: Order, sent: readonly Buffer[]): Promise<[Answer, Buffer[]?]> {
  const { id, slot, lengthBytes } = errand;
  const parts = slot !== undefined && lengthBytes > 0 ? [viewOfSlot(slot, lengthBytes)] : sent;
  if (errand.kind === 'establish') await establish(errand.pool);
  return Root.within(directory, async (root) => {
    const before = await root.inspect(accepts);
    const files = new Files(root.path, () => send(socket, { id } satisfies Answer));
    try {
      const [result, bytes] = await perform(root, files, errand, parts);
      // What was not found may have gone with the whole share, and a change leaves another amount of room.
      const nothing = result === false || (Array.isArray(result) && result.length === 0);
      const site = nothing || parts.length > 0 || errand.kind === 'remove' ? await root.inspect(accepts) : before;
      return slot === undefined
        ? [{ id, site, result }, bytes && [bytes]]
        : [{ id, site, result, trayBytes: bytes?.length }];
    } catch (error) {
      if (error instanceof Absent) throw error;
      return [{ id, site: await root.inspect(accepts), error: { code: codeOf(error), message: causeOf(error) } }];
    }
  });
}

function failed(id: number, error: unknown): [Answer] {
  if (error instanceof Absent) return [{ id, absence: error.absence }];
  return [{ id, error: { code: codeOf(error), message: causeOf(error) } }];
}

receive<Order>(socket, (errand, parts) => {
  void serve(errand, parts)
    .catch((error: unknown) => failed(errand.id, error))
    .then(([answer, bytes]: [Answer, Buffer[]?]) => send(socket, answer, bytes));
});
// An ordinary exit would wait for the threads that a share holds up, and let them go on writing later.
for (const event of ['end', 'close', 'error']) socket.on(event, () => process.kill(process.pid, 'SIGKILL'));
