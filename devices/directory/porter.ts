// The process that does all I/O on one directory pool. A share that hangs holds up this process, and never the daemon.
import { mkdir } from 'node:fs/promises';
import { Socket } from 'node:net';
import { dirname } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { cargoOf, cargoOnTray, unloadOntoTray, type Cargo, type Unload } from './cargo.js';
import { Files, syncFolder } from './files.js';
import { receive, send, type Acceptance, type Answer, type Order } from './messages.js';
import { Absent, causeOf, MARKER, MARKER_VERSION, Root } from './site.js';

type Outcome = [answer: Pick<Answer, 'result' | 'trayBytes'>, parts?: Buffer[]];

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
      await new Files(root.path, () => undefined).create(MARKER, cargoOf([marker]));
    }
  });
}

async function get(root: Root, files: Files, { key, maxBytes, slot }: Order & { kind: 'get' }): Promise<Outcome> {
  let bytes = Buffer.alloc(0);
  const unload: Unload =
    slot === undefined
      ? (lengthBytes, fill) => fill((bytes = Buffer.allocUnsafe(lengthBytes)), 0)
      : unloadOntoTray(slot);
  const read = (): Promise<number | undefined> => files.get(key, unload, maxBytes);
  // An error counts against the file only if it comes again while the share answers.
  const lengthBytes = await read().catch(() => root.inspect(accepts).then(read));
  if (lengthBytes === undefined) return [{ result: false }];
  return slot === undefined ? [{ result: true }, [bytes]] : [{ result: true, trayBytes: lengthBytes }];
}

async function perform(root: Root, files: Files, errand: Order, cargo: Cargo): Promise<Outcome> {
  switch (errand.kind) {
    case 'look':
    case 'establish':
      return [{ result: true }];
    case 'list':
      return [{ result: await files.list(errand.folder, errand.stem, errand.after) }];
    case 'get':
      return get(root, files, errand);
    case 'create':
      return [{ result: await files.create(errand.key, cargo) }];
    case 'remove':
      await files.remove(errand.key);
      return [{ result: true }];
  }
}

async function serve(errand: Order, parts: readonly Buffer[]): Promise<[Answer, Buffer[]?]> {
  const { id, slot, lengthBytes } = errand;
  const cargo = slot === undefined ? cargoOf(parts) : cargoOnTray(slot, lengthBytes);
  if (errand.kind === 'establish') await establish(errand.pool);
  return Root.within(directory, async (root) => {
    const before = await root.inspect(accepts);
    const files = new Files(root.path, () => send(socket, { id } satisfies Answer));
    try {
      const [{ result, trayBytes }, bytes] = await perform(root, files, errand, cargo);
      // What was not found may have gone with the whole share, and a change leaves another amount of room.
      const nothing = result === false || (Array.isArray(result) && result.length === 0);
      const site = nothing || lengthBytes > 0 || errand.kind === 'remove' ? await root.inspect(accepts) : before;
      return [{ id, site, result, trayBytes }, bytes];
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
