// The socket on which ordinary users call the daemon. It gives nobody more than a user's rights, not even root.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { Failure } from '../../base/errors.js';
import { answer, type Request } from '../control/answer.js';
import { peerOf, userOf } from '../control/peer.js';
import { USER_REQUEST_LIMIT_BYTES, type Call } from '../control/protocol.js';
import type { ControlServer } from '../control/server.js';
import { USER_LIMITS } from './limits.js';
import { dispatchForUser, type UsersService } from './methods.js';
import { Pace } from './pace.js';
import type { Passes } from './passes.js';

/** Closing it also ends the calls that are under way, as a user must not hold up an unmount. */
export async function listenToUsers(
  service: UsersService,
  passes: Passes,
  limits = USER_LIMITS,
): Promise<ControlServer> {
  const { clock, log } = service.fs.options;
  const pace = new Pace(clock);
  /** A call counts until its work has ended, even if its caller has gone. */
  const open = new Map<Socket, number>();

  const hasRoomFor = (uid: number): boolean => {
    const own = [...open.values()].filter((some) => some === uid).length;
    return open.size < limits.allConnections && own < (open.size < limits.crowd ? limits.connections : 1);
  };

  const accept = (socket: Socket): void => {
    const peer = peerOf(socket);
    if (!peer || !hasRoomFor(peer.uid)) return void socket.destroy();
    const { uid } = peer;
    const run = ({ method, params, key }: Request, call: Call<unknown>): Promise<unknown> => {
      if (!passes.honours(uid, key)) throw new Failure('The request has no valid pass from the mount. Try again.');
      call.signal.throwIfAborted();
      return dispatchForUser({ service, user: userOf(socket, peer), pace }, method, params, { ...call, uid, limits });
    };
    const guard = { ...limits, turn: () => pace.turn(uid) };
    open.set(socket, uid);
    void answer(socket, run, { requestBytes: USER_REQUEST_LIMIT_BYTES, guard }, log).then(() => open.delete(socket));
    socket.write(`${passes.greeting(uid)}\n`);
  };

  const server = createServer(accept);
  await once(server.listen(`\0${passes.socket}`), 'listening');
  server.on('error', (error) => log.warn({ cause: error.message }, "cannot accept a user's connection"));
  return {
    close() {
      server.close();
      for (const socket of open.keys()) socket.destroy();
    },
  };
}
