// The commands that find real tape drives and changers, and try them. They need no store.
import { release } from 'node:os';
import { Option, type Command } from 'commander';
import { Failure, UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import type { Scanned } from '../../../devices/scsi/inspect/scan.js';
import type { SelfTestPlan, Step } from '../../../devices/scsi/inspect/selftest.js';
import { define, repeated, reporting, size, type Reporting } from '../../define.js';
import { count, fail, printJson, printRows, report, say, warn } from '../../output.js';

const SIZE = '2GiB';

interface SelfTestFlags extends Reporting {
  readonly cartridge?: string;
  readonly drive?: string[];
  readonly size: number;
  readonly dryRun?: boolean;
}

/** Other commands start sooner without these. */
async function loadScsi() {
  const [{ systemClock: clock }, { serialOf }, { systemBus: bus }, { scan }, { SelfTest }] = await Promise.all([
    import('../../../base/clock.js'),
    import('../../../devices/scsi/back-end.js'),
    import('../../../devices/scsi/sg/bus.js'),
    import('../../../devices/scsi/inspect/scan.js'),
    import('../../../devices/scsi/inspect/selftest.js'),
  ]);
  return { clock, serialOf, bus, scan, SelfTest };
}

function rowOf(device: Scanned) {
  const { kind, path, inventory } = device;
  return {
    kind,
    library: device.library ?? null,
    in_changer: device.inChanger ?? false,
    path,
    vendor: device.vendor ?? null,
    product: device.product ?? null,
    revision: device.revision ?? null,
    serial: device.serial ?? null,
    slots: inventory?.slots ?? null,
    drives: inventory?.drives ?? null,
    barcodes: inventory?.barcodes ?? null,
    problem: device.problem ?? null,
  };
}

type Row = ReturnType<typeof rowOf>;

function printDevices(flags: Reporting, rows: readonly Row[]): Promise<void> {
  return printRows(flags, rows, {
    LIBRARY: (row) => row.library ?? '-',
    KIND: (row) => row.kind,
    SERIAL: (row) => row.serial || '-',
    MODEL: (row) => [row.vendor, row.product, row.revision].filter(Boolean).join(' ') || '-',
    DEVICE: (row) => row.path,
    HOLDS: ({ barcodes, slots }) =>
      barcodes ? `${count(barcodes.length, 'barcode')}, ${count(slots ?? 0, 'slot')}` : '-',
  });
}

async function scanDevices(flags: Reporting): Promise<void> {
  const { clock, bus, scan } = await loadScsi();
  const rows = (await scan(bus, clock)).map(rowOf);
  await printDevices(flags, rows);
  if (flags.json) return;
  if (rows.length === 0) say('This machine has no tape drive or changer. Check their power and their cables.');
  for (const { path, problem } of rows) if (problem) warn(`${path}: ${problem}`);
}

function lineOf({ drive, name, ok, seconds, detail, bytes }: Step): string {
  const speed = bytes && seconds > 0 ? `, ${Math.round(bytes / seconds / 1e6)} MB/s` : '';
  return `${ok ? 'ok    ' : 'FAILED'}  ${drive}  ${name.padEnd(12)}  ${seconds.toFixed(1).padStart(6)} s  ${detail}${speed}`;
}

function reportPlan(flags: SelfTestFlags, library: string, { drives, candidates }: SelfTestPlan): void {
  report(
    flags,
    { library, drives, candidates, bytes: flags.size },
    candidates.length === 0
      ? 'Would read the cartridge that is in the drive, and go on only if it is blank.'
      : `Would read these cartridges until one is blank: ${candidates.join(', ')}.`,
    `Would write up to ${formatSize(flags.size)} to it in ${drives.join(' and in ')}, read that back, and erase it.`,
  );
}

async function selfTest(library: string, flags: SelfTestFlags, command: Command): Promise<void> {
  if (!/^scsi:/i.test(library))
    throw new UsageError('Name the library as scsi:SERIAL. `varve library scan` lists them.');
  const { clock, serialOf, bus, scan, SelfTest } = await loadScsi();
  const serial = serialOf(library);
  const cancel = new AbortController();
  const interrupt = (): void => {
    warn('Stopping, once the cartridge is erased again.');
    cancel.abort(new Failure('The test was interrupted.'));
  };
  const { cartridge, drive: drives, size: sizeBytes } = flags;
  const onStep = (step: Step): void => (flags.json ? undefined : say(lineOf(step)));
  const test = new SelfTest({ bus, clock, serial, drives, cartridge, sizeBytes, signal: cancel.signal, onStep });
  try {
    const plan = await test.plan();
    if (flags.dryRun) return reportPlan(flags, library, plan);
    const serials = [serial, ...plan.drives];
    const devices = (await scan(bus, clock)).filter((device) => serials.includes(device.serial ?? '')).map(rowOf);
    const software = `Varve ${command.parent?.parent?.version()}, Node ${process.version}, Linux ${release()} ${process.arch}`;
    if (!flags.json) {
      say(`Self-test of ${library} with ${software}.`);
      await printDevices(flags, devices);
    }
    process.once('SIGINT', interrupt);
    await test.run(plan);
    const { steps } = test;
    const problems = test.problems();
    const ok = steps.every((step) => step.ok) && !cancel.signal.aborted;
    if (flags.json) printJson({ ok, library, software, devices, cartridge: test.cartridge ?? null, steps, problems });
    else say(...problems, ...(ok ? ['All steps passed.'] : []));
    if (!ok) fail('The self-test did not pass. If the cause is not plain, attach all that it printed to a bug report.');
  } finally {
    process.off('SIGINT', interrupt);
    await test.close();
  }
}

export function addHardwareCommands(library: Command): void {
  reporting(define(library, 'scan', "list this machine's tape drives and changers", 'varve library scan')).action(
    scanDevices,
  );
  reporting(
    define(
      library,
      'selftest <library>',
      'try each tape drive on one blank cartridge, and print a report',
      'varve library selftest scsi:DE6810A2F3',
      'varve library selftest scsi:DE6810A2F3 --cartridge ABC123L9 --size 20GiB',
    )
      .option('--cartridge <barcode>', 'the one to use (default: the first that is read and found blank)')
      .option('--drive <serial>', "a changer's drive to try; repeat it for more (default: all)", repeated)
      .addOption(new Option('--size <size>', 'how much each drive writes').argParser(size).default(size(SIZE), SIZE))
      .option('--dry-run', 'show the drives and the cartridges that may be used, and move nothing'),
  ).action(selfTest);
}
