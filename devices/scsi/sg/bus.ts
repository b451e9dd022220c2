// Finds the machine's SCSI generic devices in sysfs, and opens one so that no other program can use it.
import { closeSync, constants, openSync } from 'node:fs';
import { open, readdir, readFile, type FileHandle } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, Errno } from '../../../base/errors.js';
import type { ScsiBus, ScsiPort } from '../transport.js';
import { SgPort } from './port.js';

const TAPE_OR_CHANGER = [1, 8];
/** Enough for the write or the flush of a process that was killed a moment ago. */
const IDLE_WAIT = { looks: 100, pauseMs: 100 };

async function namesIn(directory: string): Promise<string[]> {
  try {
    return await readdir(directory);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return [];
    throw error;
  }
}

/** Undefined for an error that needs no advice. */
function refusal(path: string, error: unknown): Errno | undefined {
  const code = codeOf(error);
  if (code === 'EBUSY') {
    return new Errno(code, `Another program has ${path} open. \`sudo fuser -v ${path}\` names it.`);
  }
  if (code === 'EACCES') {
    return new Errno(
      code,
      `This user may not open ${path}. Join the group that \`ls -l ${path}\` shows, which is usually tape, and log in again.`,
    );
  }
  if (code === 'EPERM') {
    return new Errno(
      code,
      `This service or container may not open ${path}. A systemd unit needs DeviceAllow=char-sg and DeviceAllow=char-st.`,
    );
  }
  return undefined;
}

export class SgBus implements ScsiBus {
  constructor(
    private readonly sysfs: string,
    private readonly dev: string,
  ) {}

  async paths(): Promise<string[]> {
    const names = await namesIn(join(this.sysfs, 'class/scsi_generic'));
    if (names.length === 0 && (await this.#hasTapeHardware())) {
      throw new Errno(
        'ENODEV',
        'This machine has a tape drive or a changer, but the sg driver is not loaded. Run: sudo modprobe sg',
      );
    }
    return names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })).map((name) => join(this.dev, name));
  }

  typeOf(path: string): Promise<number> {
    return this.#attribute(path, 'type');
  }

  async open(path: string): Promise<ScsiPort> {
    const fd = this.#openGeneric(path);
    let tapeNode: FileHandle | undefined;
    try {
      await this.#awaitIdle(path);
      tapeNode = await this.#holdTapeNode(path);
      return new SgPort(path, fd, tapeNode);
    } catch (error) {
      closeSync(fd);
      await tapeNode?.close();
      throw error;
    }
  }

  #deviceOf(path: string): string {
    return join(this.sysfs, 'class/scsi_generic', basename(path), 'device');
  }

  async #attribute(path: string, name: string): Promise<number> {
    return Number(await readFile(join(this.#deviceOf(path), name), 'utf8'));
  }

  async #hasTapeHardware(): Promise<boolean> {
    const devices = join(this.sysfs, 'class/scsi_device');
    for (const name of await namesIn(devices)) {
      if (TAPE_OR_CHANGER.includes(Number(await readFile(join(devices, name, 'device/type'), 'utf8')))) return true;
    }
    return false;
  }

  /** With O_NONBLOCK the driver sends nothing to the device, and does not wait for another opener to leave. */
  #openGeneric(path: string): number {
    try {
      return openSync(path, constants.O_RDWR | constants.O_EXCL | constants.O_NONBLOCK);
    } catch (error) {
      throw refusal(path, error) ?? error;
    }
  }

  /**
   * A command outlives the process that sent it. Ours would wait behind it and time out, and the kernel would then reset
   * the device in the middle of its work.
   */
  async #awaitIdle(path: string): Promise<void> {
    for (let look = 0; look < IDLE_WAIT.looks; look++) {
      if ((await this.#attribute(path, 'device_busy')) === 0) return;
      await sleep(IDLE_WAIT.pauseMs);
    }
    throw new Errno(
      'EBUSY',
      `${path} is still carrying out a command from another program, or from one that has ended. Try again when it is done.`,
    );
  }

  /**
   * `mt` and `tar` reach the same drive through the st driver, which heeds neither O_EXCL here nor a reservation by this
   * host. A rewind between two of our writes would lose the whole cartridge. But st admits only one opener, so we become
   * that one. Opened like this, the node that does not rewind never moves the tape, and it opens without a cartridge.
   */
  async #holdTapeNode(path: string): Promise<FileHandle | undefined> {
    const name = (await namesIn(join(this.#deviceOf(path), 'scsi_tape'))).find((each) => /^nst\d+$/.test(each));
    if (name === undefined) return undefined;
    const node = join(this.dev, name);
    try {
      return await open(node, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (error) {
      const refused = refusal(node, error);
      if (refused) throw refused;
      // A container may lack the node, and st refuses a drive that reports a fault. Our own commands will say which fault.
      return undefined;
    }
  }
}

export const systemBus: ScsiBus = new SgBus('/sys', '/dev');
