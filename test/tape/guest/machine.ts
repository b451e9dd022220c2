// Debian's kernel under qemu, for the SCSI layer that a container lacks. It has no network card, and cannot write to the host.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../base/errors.js';
import { PROJECT } from '../../support/mount.js';
import { strictly } from '../../support/shell.js';

const HOME = join(PROJECT, 'node_modules/.cache/varve-guest');
const CONSOLE = join(HOME, 'console.log');
const BOOT_SECONDS = { kvm: 30, tcg: 600 };
const SCRIPT_SECONDS = 1800;

type Accelerator = keyof typeof BOOT_SECONDS;

function qemuArguments(accelerator: Accelerator) {
  const shares = {
    usr: '/usr',
    etc: '/etc',
    unpacked: join(HOME, 'root'),
    project: PROJECT,
    node: dirname(process.execPath),
  };
  return [
    ...['-accel', accelerator, '-cpu', accelerator === 'kvm' ? 'host' : 'Nehalem', '-smp', '1', '-m', '3G'],
    ...['-nodefaults', '-nic', 'none', '-display', 'none', '-no-reboot', '-serial', `file:${CONSOLE}`],
    ...['-kernel', join(HOME, 'kernel'), '-initrd', join(HOME, 'initrd')],
    ...['-append', 'console=ttyS0 quiet panic=-1 mitigations=off'],
    ...['-chardev', 'stdio,id=agent', '-device', 'virtio-serial', '-device', 'virtserialport,chardev=agent,name=agent'],
    ...Object.entries(shares).flatMap(([tag, path]) => [
      '-virtfs',
      `local,path=${path.replaceAll(',', ',,')},mount_tag=${tag},security_model=none,readonly=on,multidevs=remap`,
    ]),
  ];
}

async function bootWith(accelerator: Accelerator) {
  // `setpriv` ends qemu with this process, however that ends.
  const qemu = spawn('nice', ['setpriv', '--pdeathsig=KILL', 'qemu-system-x86_64', ...qemuArguments(accelerator)]);
  let complaints = '';
  qemu.stderr.setEncoding('utf8').on('data', (text) => (complaints += text));
  const closed = once(qemu, 'close');
  const lines = createInterface(qemu.stdout)[Symbol.asyncIterator]();
  const stop = async () => void [qemu.kill('SIGKILL'), await closed];

  async function nextLine(seconds: number): Promise<string> {
    const line = await Promise.race([lines.next(), sleep(seconds * 1000, undefined, { ref: false })]);
    if (line?.done === false) return line.value;
    await stop();
    throw new Error(`The guest does not answer.\n${complaints}${readFileSync(CONSOLE, 'utf8').slice(-4000)}`);
  }

  /** The output of a bash script, or an error unless it exited 0. It has the functions of tgt.sh. One at a time. */
  async function sh(script: string) {
    const request = Buffer.from(strictly(`source /varve/test/tape/guest/tgt.sh\n${script}`).join('\0') + '\0').toString(
      'base64',
    );
    qemu.stdin.write(`${SCRIPT_SECONDS} ${request}\n`);
    const [code, ...texts] = (await nextLine(SCRIPT_SECONDS + 60)).split(' ');
    const [stdout, stderr] = texts.map((text) => Buffer.from(text, 'base64').toString());
    if (code !== '0') throw new Error(`exit ${code}: ${stderr}${stdout.slice(-4000)}\nin: ${script}`);
    return stdout;
  }

  await nextLine(BOOT_SECONDS[accelerator]);
  return { accelerator, sh, stop };
}

export type Machine = Awaited<ReturnType<typeof bootWith>>;

/** With KVM where that works, and otherwise, or if VARVE_TAPE_EMULATE is set, with software emulation. */
export async function boot(): Promise<Machine> {
  execFileSync('sh', [join(PROJECT, 'test/tape/guest/prepare.sh'), HOME], { stdio: 'inherit' });
  if (process.env.VARVE_TAPE_EMULATE) return bootWith('tcg');
  try {
    accessSync('/dev/kvm', constants.R_OK | constants.W_OK);
    return await bootWith('kvm');
  } catch (error) {
    console.log(`KVM does not work here, so the guest is emulated. ${messageOf(error)}`);
    return bootWith('tcg');
  }
}
