// For `node --import`: gives dist/cli/main.js the tape room that is served at $FAKE_TAPE_SOCKET in place of /dev/sg*.
import { connect } from 'node:net';
import { env } from 'node:process';
import { UnpackrStream, pack } from 'msgpackr';
import { systemBus } from '../../../dist/devices/scsi/sg/bus.js';

const waiting = new Map();
let socket;
let lastId = 0;

function open() {
  const opened = connect(env.FAKE_TAPE_SOCKET);
  const failAll = () => {
    socket = undefined;
    for (const settle of waiting.values()) settle({ error: { code: 'ENODEV', message: 'The tape room is gone.' } });
    waiting.clear();
  };
  opened.on('error', () => {}).on('close', failAll);
  opened.pipe(new UnpackrStream({ useRecords: false })).on('data', (answer) => {
    waiting.get(answer.id)(answer);
    waiting.delete(answer.id);
    // An open device keeps no process alive, but a command under way does.
    if (waiting.size === 0) opened.unref();
  });
  return opened;
}

async function call(request) {
  const id = ++lastId;
  (socket ??= open()).ref().write(pack({ id, ...request }));
  const { value, error } = await new Promise((resolve) => waiting.set(id, resolve));
  if (error) throw Object.assign(new Error(error.message), error);
  return value;
}

Object.assign(systemBus, {
  paths: () => call({ method: 'paths' }),
  typeOf: (path) => call({ method: 'typeOf', path }),
  async open(path) {
    const port = await call({ method: 'open', path });
    return {
      async execute({ cdb, direction, data, timeoutMs }) {
        const command = { cdb, direction, timeoutMs, data: direction === 'in' ? undefined : data };
        const answer = await call({ method: 'execute', port, command, length: data.length });
        answer.data.copy(data);
        return answer.reply;
      },
      close: () => call({ method: 'close', port }),
    };
  },
});
