// One host's view of the fake devices: their paths, who has them open, and the time that a command takes.
import type { ScsiBus, ScsiCommand, ScsiPort, ScsiReply } from '../../../devices/scsi/transport.js';
import { type CommandName, nameOf } from './commands.js';
import { bareReply, type FakeDevice, HOST_STATUS, type Rule } from './device.js';

export interface Cabling {
  /** In the order of their paths. */
  attached(): readonly (FakeDevice | 'disk' | 'unplugged')[];
  wait(seconds: number): Promise<void>;
  violate(rule: Rule, detail: string): void;
  /** Called as each command sets out. */
  announce(device: FakeDevice, name: CommandName | undefined): void;
}

const systemError = (code: string, path: string) => Object.assign(new Error(`${code}: ${path}`), { code });
/** Many adapters transfer no more at once. */
const ADAPTER_LIMIT_BYTES = 512 * 1024;

class FakePort implements ScsiPort {
  /** A device that is `gone` was unplugged. A `dead` port's process was killed. */
  state: 'open' | 'closed' | 'gone' | 'dead' = 'open';
  #cancel: (() => void) | undefined;

  constructor(
    private readonly host: string,
    private readonly path: string,
    private readonly device: FakeDevice,
    private readonly cabling: Cabling,
  ) {}

  async execute(command: ScsiCommand): Promise<ScsiReply> {
    const { device, cabling } = this;
    if (this.state === 'open') cabling.announce(device, nameOf(command.cdb));
    if (this.state !== 'open') return this.#fail();
    if (command.data.length > ADAPTER_LIMIT_BYTES) throw systemError('EMSGSIZE', this.path);
    if (this.#cancel && device.type === 1) cabling.violate('two commands at once', `${nameOf(command.cdb)}`);
    const { reply, seconds } = device.execute(this.host, command);
    const { resets } = device;
    await new Promise<void>((resolve) => void cabling.wait(seconds).then((this.#cancel = resolve)));
    this.#cancel = undefined;
    if (this.state !== 'open') return this.#fail();
    return device.resets === resets ? reply : bareReply(command, { hostStatus: HOST_STATUS.reset });
  }

  async close(): Promise<void> {
    if (this.state !== 'dead') this.state = 'closed';
    this.#cancel?.();
  }

  #fail(): Promise<never> {
    if (this.state === 'dead') return new Promise(() => {});
    return Promise.reject(systemError(this.state === 'gone' ? 'ENODEV' : 'ECANCELED', this.path));
  }
}

export class FakeBus implements ScsiBus {
  /** Paths that this host's user may not open. */
  readonly forbidden = new Set<string>();
  readonly #ports = new Map<FakeDevice, FakePort>();

  constructor(
    readonly host: string,
    private readonly cabling: Cabling,
  ) {}

  get openDevices(): FakeDevice[] {
    return [...this.#ports].flatMap(([device, { state }]) => (state === 'open' ? device : []));
  }

  async paths(): Promise<string[]> {
    return this.cabling.attached().flatMap((device, index) => (device === 'unplugged' ? [] : `/dev/sg${index}`));
  }

  async typeOf(path: string): Promise<number> {
    const device = this.deviceAt(path);
    return device === 'disk' ? 0 : device.type;
  }

  async open(path: string): Promise<FakePort> {
    const device = this.deviceAt(path);
    if (device === 'disk') this.cabling.violate('opened a disk', path);
    if (device === 'disk' || this.forbidden.has(path)) throw systemError('EACCES', path);
    if (this.#ports.get(device)?.state === 'open') throw systemError('EBUSY', path);
    const port = new FakePort(this.host, path, device, this.cabling);
    this.#ports.set(device, port);
    device.opened(this.host);
    return port;
  }

  /** The bus as one process has it. Once that is killed, none of its calls returns, and the devices notice nothing. */
  process(): ScsiBus & { kill(): void } {
    const ports = new Set<FakePort>();
    let killed = false;
    const ifAlive = <T>(call: () => Promise<T>) => (killed ? new Promise<T>(() => {}) : call());
    return {
      paths: () => ifAlive(() => this.paths()),
      typeOf: (path) => ifAlive(() => this.typeOf(path)),
      open: (path) =>
        ifAlive(async () => {
          const port = await this.open(path);
          for (const each of ports) if (each.state === 'closed') ports.delete(each);
          ports.add(port);
          if (killed) port.state = 'dead';
          return port;
        }),
      kill() {
        killed = true;
        for (const port of ports) port.state = 'dead';
      },
    };
  }

  /** An open descriptor does not come back to life when its device does. */
  disconnect(device: FakeDevice): void {
    const port = this.#ports.get(device);
    if (port?.state === 'open') port.state = 'gone';
  }

  deviceAt(path: string): FakeDevice | 'disk' {
    const device = this.cabling.attached()[Number(/^\/dev\/sg(\d+)$/.exec(path)?.[1])];
    if (device === undefined || device === 'unplugged') throw systemError('ENOENT', path);
    return device;
  }
}
