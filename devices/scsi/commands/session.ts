// An open device: sends a command, and turns its reply into a result or an error.
import { sleep, type Clock } from '../../../base/clock.js';
import { messageOf } from '../../../base/errors.js';
import type { ScsiPort, ScsiReply } from '../transport.js';
import type { Command } from './cdb.js';
import { KEY, parseSense, senseText, type Sense } from './sense.js';
import { BUS_RESET, BUSY, diagnose, LINK_FAILED, RESERVED, ScsiError, TIMED_OUT, UNEXPLAINED } from './trouble.js';
import type { DeviceKind, Diagnosis } from './trouble.js';

export interface Answer {
  /** The command's own buffer. What the device did not fill is as it was. */
  readonly data: Buffer;
  /** Set if the command was carried out with a remark, such as a filemark or the early warning. */
  readonly remark: Sense | undefined;
}

const STATUS = { good: 0x00, checkCondition: 0x02, busy: 0x08, reservationConflict: 0x18, taskSetFull: 0x28 };
const HOST = { timeOut: 0x03, reset: 0x08 };
const DRIVER = { errorMask: 0x07, timeOut: 0x06 };
const BUSY_TRIES = 60;
const BUSY_PAUSE_MS = 1000;

function isBusy({ status, hostStatus }: ScsiReply): boolean {
  return hostStatus === 0 && (status === STATUS.busy || status === STATUS.taskSetFull);
}

/** What kept the command from the device, or its outcome from us. */
function obstacleIn(reply: ScsiReply): Diagnosis | undefined {
  const { status, hostStatus } = reply;
  const driverError = reply.driverStatus & DRIVER.errorMask;
  // Some kernels add a host status to a conflict, and to sense data.
  if (status === STATUS.reservationConflict) return RESERVED;
  if (hostStatus === HOST.timeOut || driverError === DRIVER.timeOut) return TIMED_OUT;
  if (hostStatus === HOST.reset) return BUS_RESET;
  if (hostStatus !== 0 || driverError !== 0) return LINK_FAILED;
  if (isBusy(reply)) return BUSY;
  return status === STATUS.good || status === STATUS.checkCondition ? undefined : UNEXPLAINED;
}

export class Session {
  constructor(
    private readonly port: ScsiPort,
    private readonly clock: Clock,
    private readonly kind: DeviceKind,
    /** Its serial number, or its path until that is known. */
    public name: string,
  ) {}

  async send(command: Command): Promise<Answer> {
    let reply = await this.#execute(command);
    // A busy device has not begun the command, so even a write can be sent again.
    for (let tries = 1; isBusy(reply) && tries < BUSY_TRIES; tries++) {
      await sleep(this.clock, BUSY_PAUSE_MS);
      reply = await this.#execute(command);
    }
    const sense = reply.status === STATUS.checkCondition ? parseSense(reply.sense) : undefined;
    const isRemark = sense && !sense.deferred && (sense.key === KEY.noSense || sense.key === KEY.recovered);
    if (sense && !isRemark) {
      const failed = sense.deferred ? 'finish an earlier write' : command.purpose;
      throw this.#error(failed, diagnose(sense), ` (sense ${senseText(sense)})`);
    }
    const obstacle = obstacleIn(reply) ?? (reply.status === STATUS.checkCondition && !sense ? UNEXPLAINED : undefined);
    if (!obstacle) return { data: command.data, remark: sense };
    throw this.#error(command.purpose, obstacle, ` (status ${reply.status}, host status ${reply.hostStatus})`);
  }

  close(): Promise<void> {
    return this.port.close();
  }

  async #execute(command: Command): Promise<ScsiReply> {
    try {
      return await this.port.execute(command);
    } catch (error) {
      throw new ScsiError('link', this.kind, `${this.#couldNot(command.purpose)}. ${messageOf(error)}`);
    }
  }

  #couldNot(purpose: string): string {
    return `The ${this.kind} ${this.name} could not ${purpose}`;
  }

  #error(purpose: string, [trouble, cause, nextStep]: Diagnosis, codes: string): ScsiError {
    return new ScsiError(trouble, this.kind, `${this.#couldNot(purpose)}: ${cause}${codes}. ${nextStep}`);
  }
}

/** Text in a device's answer, without its padding, and with nothing that a terminal would obey. */
export function textIn(bytes: Buffer): string {
  return bytes
    .toString('latin1')
    .replace(/[^ -~]/g, ' ')
    .trim();
}
