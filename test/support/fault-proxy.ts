import { once } from 'node:events';
import { Agent, createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

export type ProxyFault =
  | 403
  | 500
  | 503
  | { readonly status: number; readonly code: string }
  | 'stall' // No answer at all.
  | 'stall-body' // Half of the response, then silence.
  | 'truncate' // Half of the response, then the connection closes.
  | 'lose-response' // The server does the work, and the client never hears.
  | 'corrupt-upload';

interface Plan {
  readonly fault: ProxyFault;
  readonly matching: RegExp;
  count: number;
}

const ERROR_CODES = { 403: 'AccessDenied', 500: 'InternalError', 503: 'SlowDown' };

/** An HTTP proxy on loopback, in front of a server on loopback, that fails on request. */
export class FaultProxy {
  /** Each request that arrived, as `METHOD /path?query`. */
  readonly requests: string[] = [];
  /** Connections that were turned away while the server was cut off. */
  refused = 0;
  /** A header that the server is not to see. Only one that checks no signature takes such a request. */
  dropsHeader: string | undefined;
  readonly #server = createServer((incoming, response) => {
    this.#serve(incoming, response).catch(() => response.destroy());
  });
  readonly #agent = new Agent({ keepAlive: true });
  readonly #targetPort: number;
  readonly #plans: Plan[] = [];
  #cut = false;

  private constructor(targetPort: number) {
    this.#targetPort = targetPort;
    this.#server.on('connection', (socket) => {
      if (!this.#cut) return;
      this.refused++;
      socket.resetAndDestroy();
    });
  }

  static async start(target: string): Promise<FaultProxy> {
    const { hostname, port } = new URL(target);
    if (hostname !== '127.0.0.1') throw new Error(`${target} is not on loopback.`);
    const proxy = new FaultProxy(Number(port));
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    return proxy;
  }

  get endpoint(): string {
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  /** Faults that were asked for and have not struck yet. */
  get pending(): number {
    return this.#plans.reduce((sum, { count }) => sum + count, 0);
  }

  /** Strikes the next `count` requests whose `METHOD /path?query` matches. */
  fail(fault: ProxyFault, { count = 1, matching = /^/ } = {}): void {
    this.#plans.push({ fault, matching, count });
  }

  cutOff(): void {
    this.#cut = true;
    this.#server.closeAllConnections();
  }

  /** Also forgets the pending faults. */
  bringBack(): void {
    this.#cut = false;
    this.#plans.length = 0;
  }

  async stop(): Promise<void> {
    this.cutOff();
    this.#agent.destroy();
    await once(this.#server.close(), 'close');
  }

  async #serve(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method, url: path, headers } = incoming;
    this.requests.push(`${method} ${path}`);
    const plan = this.#plans.find(({ count, matching }) => count > 0 && matching.test(`${method} ${path}`));
    if (plan) plan.count--;
    const fault = plan?.fault;
    const upload = await buffer(incoming);
    if (fault === 'stall') return;
    if (typeof fault === 'number' || typeof fault === 'object') {
      const { status, code } = typeof fault === 'number' ? { status: fault, code: ERROR_CODES[fault] } : fault;
      response.writeHead(status).end(`<Error><Code>${code}</Code></Error>`);
      return;
    }
    if (fault === 'corrupt-upload') upload[0]! ^= 1;
    if (this.dropsHeader) delete headers[this.dropsHeader];

    const outgoing = request({ host: '127.0.0.1', port: this.#targetPort, agent: this.#agent, method, path, headers });
    outgoing.on('error', () => response.destroy());
    const [answer] = (await once(outgoing.end(upload), 'response')) as [IncomingMessage];
    const body = await buffer(answer);
    if (fault === 'lose-response') return void response.destroy();
    response.writeHead(answer.statusCode!, answer.headers);
    if (fault !== 'truncate' && fault !== 'stall-body') return void response.end(body);
    response.write(body.subarray(0, body.length >> 1), () => fault === 'truncate' && response.destroy());
  }
}
