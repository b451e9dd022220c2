// What every fake SCSI device does: it checks the form of a command, says who it is, and reports unit attentions.
import type { ScsiCommand, ScsiReply } from '../../../devices/scsi/transport.js';
import { cdbLength, type CommandName, COMMANDS, nameOf } from './commands.js';
import { Conflict, Reservations } from './reservations.js';
import { Check, number, SENSE, text } from './sense.js';

export const STATUS = { good: 0, check: 2, busy: 8, conflict: 0x18 } as const;
export const HOST_STATUS = { timedOut: 3, error: 7, reset: 8 } as const;
const DRIVER_HAS_SENSE = 8;

export type Rule =
  | 'malformed command'
  | 'short time-out'
  | 'two commands at once'
  | 'opened a disk'
  | 'no reservation'
  | 'label not checked'
  | 'position not checked'
  | 'overwrote flushed data'
  | 'changed a foreign cartridge'
  | 'used a cleaning cartridge'
  | 'record size'
  | 'wrong CRC'
  | 'moved a loaded cartridge';

/** What the devices of one library share. */
export interface Surroundings {
  /** Whose behaviour the devices have. tgt lacks much, and mhvtl differs in details. */
  readonly like: 'lto' | 'tgt' | 'mhvtl';
  readonly descriptorSense: boolean;
  /** Whether work takes the time that it takes on LTO-9. */
  readonly timed: boolean;
  nowSeconds(): number;
  violate(rule: Rule, detail: string): void;
}

export interface Request {
  readonly host: string;
  readonly name: CommandName;
  readonly cdb: Buffer;
  /** What was sent to the device. */
  readonly data: Buffer;
  /** The data was damaged on its way, which is not the host's fault. */
  readonly flipped: boolean;
  /** How long the command takes. Its handler adds to this. */
  seconds: number;
}

export type Handlers = Partial<Record<CommandName, (request: Request) => Buffer | void>>;

export interface Fault {
  /** Without it, any command but INQUIRY. */
  readonly command?: CommandName;
  /** How many such commands succeed first. */
  after?: number;
  times?: number;
  /**
   * A number is sense data, in place of the command. With `recovered` and `lost reply` the command is carried out, and
   * with `flipped bit` its data is damaged on the cable.
   */
  readonly outcome: number | 'busy' | 'time-out' | 'lost command' | 'lost reply' | 'recovered' | 'flipped bit';
}

const IGNORE_ATTENTION = new Set<CommandName | undefined>(['INQUIRY', 'REQUEST SENSE']);
const IGNORE_RESERVATION = new Set<CommandName>([
  'INQUIRY',
  'REQUEST SENSE',
  'LOG SENSE',
  'READ BLOCK LIMITS',
  'RELEASE',
  'PERSISTENT RESERVE IN',
  'PERSISTENT RESERVE OUT',
]);

export function bareReply(command: ScsiCommand, fields: Partial<ScsiReply>): ScsiReply {
  const residue = command.data.length;
  return { status: STATUS.good, hostStatus: 0, driverStatus: 0, residue, sense: Buffer.alloc(0), ...fields };
}

export abstract class FakeDevice {
  abstract readonly type: number;
  abstract readonly product: string;
  protected abstract readonly handlers: Handlers;
  readonly vendor = 'FAKE';
  readonly reservations = new Reservations((host) => this.attend(SENSE.preempted, (each) => each === host));
  /** How often each command has arrived. */
  readonly counts: Partial<Record<CommandName, number>> = {};
  readonly alerts = new Set<number>();
  faults: Fault[] = [];
  /** It fails all but INQUIRY with a hardware error. */
  broken = false;
  resets = 0;
  protected readonly preventers = new Set<string>();
  readonly #attentions = new Map<string, number[]>();

  constructor(
    readonly serial: string,
    protected readonly around: Surroundings,
  ) {}

  get removalPrevented(): boolean {
    return this.preventers.size > 0;
  }

  /** Gives hosts a unit attention. */
  attend(code: number, concerns: (host: string) => boolean = () => true): void {
    for (const [host, codes] of this.#attentions) if (concerns(host) && !codes.includes(code)) codes.push(code);
  }

  /** As when another program on the host, or its kernel, is the first to send a command. */
  swallowAttentions(host: string): void {
    this.#attentions.set(host, []);
  }

  opened(host: string): void {
    this.#attentionsOf(host);
  }

  reset(powerLost = false): void {
    this.resets++;
    this.reservations.reset(powerLost);
    this.preventers.clear();
    for (const codes of this.#attentions.values()) codes.length = 0;
    this.attend(powerLost ? SENSE.powerOn : SENSE.busReset);
  }

  /** Carries the command out at once, and says how long that should seem to take. */
  execute(host: string, command: ScsiCommand): { reply: ScsiReply; seconds: number } {
    const name = nameOf(command.cdb);
    if (name) this.counts[name] = (this.counts[name] ?? 0) + 1;
    const outcome = this.#dueFault(name);
    const instead = (fields: Partial<ScsiReply>, seconds = 0) => ({ reply: bareReply(command, fields), seconds });
    if (outcome === 'busy') return instead({ status: STATUS.busy });
    if (outcome === 'lost command') return instead({ hostStatus: HOST_STATUS.error });
    if (outcome === 'time-out') return this.#timeOut(command);

    const flipped = outcome === 'flipped bit';
    const data = command.direction === 'out' ? command.data : Buffer.alloc(0);
    const sent = flipped ? Buffer.from(data) : data;
    const request = { host, name: name!, cdb: command.cdb, data: sent, flipped, seconds: 0 };
    if (flipped && data.length > 0) request.data[0] ^= 1;
    let result: Buffer | Check | void;
    try {
      if (typeof outcome === 'number') throw new Check(outcome);
      this.#admit(request, command);
      result = this.handle(request);
    } catch (thrown) {
      if (thrown instanceof Conflict) return instead({ status: STATUS.conflict });
      if (!(thrown instanceof Check)) throw thrown;
      result = thrown;
    }
    if (request.seconds * 1000 > command.timeoutMs) {
      this.violate('short time-out', `${name} took ${request.seconds} s, and was given ${command.timeoutMs} ms`);
      return this.#timeOut(command);
    }
    if (outcome === 'lost reply') return instead({ hostStatus: HOST_STATUS.error }, request.seconds);
    if (outcome === 'recovered' && !(result instanceof Check))
      result = new Check(name === 'READ' ? SENSE.recoveredRead : SENSE.recoveredWrite, { data: result ?? undefined });
    const reply = this.#reply(command, result ?? undefined);
    if (flipped && command.direction === 'in') command.data[0] ^= 1;
    return { reply, seconds: request.seconds };
  }

  protected handle(request: Request): Buffer | void {
    return this.#handlerOf(request.name)!(request);
  }

  protected violate(rule: Rule, detail: string): void {
    this.around.violate(rule, `${this.serial}: ${detail}`);
  }

  /** The parameters of log page 0x2E. Reading them clears them. */
  protected takeAlerts(): [number, Buffer][] {
    const flags = Array.from({ length: 64 }, (_, at): [number, Buffer] => [
      at + 1,
      Buffer.of(Number(this.alerts.has(at + 1))),
    ]);
    this.alerts.clear();
    return flags;
  }

  /** Whether it lacks a command for which it has a handler. */
  protected abstract lacks(name: CommandName): boolean;

  #handlerOf(name: CommandName) {
    return this.handlers[name] ?? this.#common[name];
  }

  readonly #common: Handlers = {
    INQUIRY: ({ cdb }) => this.#inquiry(cdb),
    'REQUEST SENSE': ({ host }) => new Check(this.#attentionsOf(host).shift() ?? SENSE.none).fixed(),
    RESERVE: ({ host }) => this.reservations.reserve(host),
    RELEASE: ({ host }) => this.reservations.release(host),
    'PERSISTENT RESERVE IN': ({ cdb }) => this.reservations.report(cdb),
    'PERSISTENT RESERVE OUT': ({ host, cdb, data }) => this.reservations.change(host, cdb, data),
    'PREVENT ALLOW': ({ host, cdb }) => {
      if (cdb[4] > 1) throw new Check(SENSE.badField);
      if (cdb[4] === 1) this.preventers.add(host);
      else this.preventers.delete(host);
    },
  };

  #attentionsOf(host: string): number[] {
    if (!this.#attentions.has(host)) this.#attentions.set(host, this.around.like === 'tgt' ? [] : [SENSE.powerOn]);
    return this.#attentions.get(host)!;
  }

  #dueFault(name: CommandName | undefined): Fault['outcome'] | undefined {
    for (const fault of this.faults) {
      if (fault.command ? fault.command !== name : name === 'INQUIRY') continue;
      if ((fault.after = (fault.after ?? 0) - 1) >= 0) continue;
      if ((fault.times = (fault.times ?? 1) - 1) <= 0) this.faults = this.faults.filter((each) => each !== fault);
      return fault.outcome;
    }
    return undefined;
  }

  /** The kernel gives up on a command by resetting its device. */
  #timeOut(command: ScsiCommand) {
    this.reset();
    return { reply: bareReply(command, { hostStatus: HOST_STATUS.timedOut }), seconds: command.timeoutMs / 1000 };
  }

  #admit({ host, name, cdb }: Request, command: ScsiCommand): void {
    const known = name !== undefined && this.#handlerOf(name) !== undefined && !this.lacks(name);
    if (known) this.#checkForm(name, command);
    const attention = IGNORE_ATTENTION.has(name) ? undefined : this.#attentionsOf(host).shift();
    if (attention !== undefined) throw new Check(attention);
    if (!known) throw new Check(SENSE.badOpcode);
    const harmless = IGNORE_RESERVATION.has(name) || (name === 'PREVENT ALLOW' && cdb[4] === 0);
    if (!harmless && (this.reservations.holder ?? host) !== host) throw new Conflict();
    if (this.broken && name !== 'INQUIRY') throw new Check(SENSE.internalFailure);
  }

  #checkForm(name: CommandName, { cdb, data, direction, timeoutMs }: ScsiCommand): void {
    const shape = COMMANDS[name];
    const refuse = (detail: string) => {
      this.violate('malformed command', `${name} ${detail}`);
      throw new Check(SENSE.badField);
    };
    if (cdb.length !== cdbLength(cdb[0])) refuse(`has a CDB of ${cdb.length} bytes`);
    if (cdb.at(-1) !== 0) refuse('has a control byte');
    const stated = shape.length ? cdb.readUIntBE(...shape.length) : data.length;
    if (direction !== (stated === 0 ? 'none' : shape.direction)) refuse(`has the direction ${direction}`);
    if (stated !== data.length) refuse(`states ${stated} bytes, and has a buffer of ${data.length}`);
    if (timeoutMs < shape.seconds * 1000)
      this.violate('short time-out', `${name} may need ${shape.seconds} s, and was given ${timeoutMs} ms`);
  }

  #reply(command: ScsiCommand, result: Buffer | Check | undefined): ScsiReply {
    const check = result instanceof Check ? result : undefined;
    const data = result instanceof Check ? result.details.data : result;
    let residue = command.data.length - (data?.copy(command.data) ?? 0);
    if (command.direction === 'out' && (!check || check.code >> 16 <= 1)) residue = 0;
    residue = check?.details.residue ?? residue;
    if (!check) return bareReply(command, { residue });
    const sense = this.around.descriptorSense ? check.descriptors() : check.fixed();
    // mhvtl calls the information valid even where it means nothing.
    if (this.around.like === 'mhvtl') sense[0] |= 0x80;
    return bareReply(command, { status: STATUS.check, driverStatus: DRIVER_HAS_SENSE, residue, sense });
  }

  #inquiry(cdb: Buffer): Buffer {
    const names = Buffer.concat([text(this.vendor, 8), text(this.product, 16)]);
    if ((cdb[1] & 1) === 0) {
      if (cdb[2] !== 0) throw new Check(SENSE.badField);
      const protects = Number(this.type === 1 && this.around.like !== 'tgt');
      return Buffer.concat([Buffer.of(this.type, 0x80, 6, 2, 31, protects, 0, 2), names, text('F001', 4)]);
    }
    // tgt puts its spaces before the serial number.
    const serial = Buffer.from(this.around.like === 'tgt' ? this.serial.padStart(36) : `${this.serial}  \0\0`);
    const page = {
      0x00: Buffer.of(0x00, 0x80, 0x83),
      0x80: serial,
      0x83: Buffer.concat([Buffer.of(2, 1, 0, names.length + this.serial.length), names, Buffer.from(this.serial)]),
    }[cdb[2]];
    if (!page) throw new Check(SENSE.badField);
    return Buffer.concat([Buffer.of(this.type, cdb[2]), number(page.length, 2), page]);
  }
}
