// Which host may use a device: by RESERVE, which a reset undoes, or by a persistent reservation, which it does not.
import { Check, number, SENSE } from './sense.js';

/** Thrown to end a command with RESERVATION CONFLICT. */
export class Conflict {}

const EXCLUSIVE_ACCESS = 3;

export class Reservations {
  #plain: string | undefined;
  #persistent: string | undefined;
  #generation = 0;
  readonly #keys = new Map<string, bigint>();

  constructor(private readonly preempted: (host: string) => void) {}

  get holder(): string | undefined {
    return this.#plain ?? this.#persistent;
  }

  reserve(host: string): void {
    if (this.#keys.size > 0 || (this.#plain ?? host) !== host) throw new Conflict();
    this.#plain = host;
  }

  release(host: string): void {
    if (this.#keys.size > 0) throw new Conflict();
    if (this.#plain === host) this.#plain = undefined;
  }

  reset(powerLost: boolean): void {
    this.#plain = undefined;
    if (!powerLost) return;
    this.#persistent = undefined;
    this.#keys.clear();
  }

  report(cdb: Buffer): Buffer {
    if (this.#plain !== undefined) throw new Conflict();
    const answer = (...parts: Buffer[]) => {
      const body = Buffer.concat(parts);
      return Buffer.concat([number(this.#generation, 4), number(body.length, 4), body]);
    };
    const keyOf = (host: string) => Buffer.from(this.#keys.get(host)!.toString(16).padStart(16, '0'), 'hex');
    const action = cdb[1] & 0x1f;
    if (action === 0) return answer(...[...this.#keys.keys()].map(keyOf));
    if (action !== 1) throw new Check(SENSE.badField);
    if (this.#persistent === undefined) return answer();
    return answer(keyOf(this.#persistent), Buffer.of(0, 0, 0, 0, 0, EXCLUSIVE_ACCESS, 0, 0));
  }

  change(host: string, cdb: Buffer, list: Buffer): void {
    if (this.#plain !== undefined) throw new Conflict();
    if (list.length !== 24) throw new Check(SENSE.listLength);
    const action = ['register', 'reserve', 'release', 'clear', 'preempt', 'preempt', 'replace'][cdb[1] & 0x1f];
    const [key, otherKey] = [list.readBigUInt64BE(0), list.readBigUInt64BE(8)];
    if (action === undefined) throw new Check(SENSE.badField);
    if (action !== 'replace' && key !== (this.#keys.get(host) ?? 0n)) throw new Conflict();
    if (action === 'register' || action === 'replace') return this.#register(host, otherKey);
    if (!this.#keys.has(host)) throw new Conflict();
    if (action === 'clear') return this.reset(true);
    if (action === 'release') {
      if (this.#persistent !== host) return;
      if (cdb[2] !== EXCLUSIVE_ACCESS) throw new Check(SENSE.badRelease);
      this.#persistent = undefined;
      return;
    }
    if (cdb[2] !== EXCLUSIVE_ACCESS) throw new Check(SENSE.badField);
    if (action === 'preempt') return this.#preempt(host, otherKey);
    if ((this.#persistent ?? host) !== host) throw new Conflict();
    this.#persistent = host;
  }

  #register(host: string, key: bigint): void {
    this.#generation++;
    if (key !== 0n) return void this.#keys.set(host, key);
    this.#keys.delete(host);
    if (this.#persistent === host) this.#persistent = undefined;
  }

  #preempt(host: string, key: bigint): void {
    const victims = [...this.#keys].flatMap(([each, held]) => (held === key ? [each] : []));
    if (victims.length === 0) throw new Conflict();
    this.#generation++;
    if (victims.some((victim) => victim === this.#persistent)) this.#persistent = host;
    for (const victim of victims.filter((each) => each !== host)) {
      this.#keys.delete(victim);
      this.preempted(victim);
    }
  }
}
