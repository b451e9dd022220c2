// Serves a tape room on a Unix socket to processes that load preload.js. So the room outlives a daemon that is killed.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { UnpackrStream, pack } from 'msgpackr';
import type { ScsiCommand, ScsiPort } from '../../../devices/scsi/transport.js';
import type { TapeRoom } from './tape-room.js';

type Call =
  | { method: 'paths' }
  | { method: 'typeOf' | 'open'; path: string }
  | { method: 'close'; port: number }
  | { method: 'execute'; port: number; command: ScsiCommand; length: number };

function serve(room: TapeRoom, socket: Socket): void {
  const bus = room.bus().process();
  const ports = new Map<number, ScsiPort>();
  const answer = async (id: number, call: Call) => {
    if (call.method === 'paths') return bus.paths();
    if (call.method === 'typeOf') return bus.typeOf(call.path);
    if (call.method === 'close') return ports.get(call.port)!.close();
    if (call.method !== 'execute') return ports.set(id, await bus.open(call.path)) && id;
    const reads = call.command.direction === 'in';
    const data = reads ? Buffer.alloc(call.length) : call.command.data;
    const reply = await ports.get(call.port)!.execute({ ...call.command, data });
    return { reply, data: data.subarray(0, reads ? data.length - reply.residue : 0) };
  };
  socket.on('error', () => {}).on('close', () => bus.kill());
  socket.pipe(new UnpackrStream({ useRecords: false })).on('data', ({ id, ...call }) => {
    answer(id, call as Call).then(
      (value) => socket.write(pack({ id, value })),
      ({ code, message }) => socket.write(pack({ id, error: { code, message } })),
    );
  });
}

/** Resolves with the function that stops it. */
export async function serveRoom(room: TapeRoom, path: string): Promise<() => void> {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    serve(room, socket);
  });
  await once(server.listen(path), 'listening');
  return () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
}
