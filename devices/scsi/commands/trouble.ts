// What went wrong with a command: its kind, for the code, and a sentence with the next step, for the admin.
import { LibraryError, type LibraryFault } from '../../library.js';
import { KEY, type Sense } from './sense.js';

const FAULTS = {
  /** The cartridge or the position may have changed. */
  reset: 'unreachable',
  /** It is not known whether the command was carried out. */
  link: 'unreachable',
  taken: 'unreachable',
  empty: 'unreachable',
  /** It will be ready by itself. */
  working: 'unreachable',
  'not-ready': 'unreachable',
  incompatible: 'offline',
  protected: 'offline',
  medium: 'bad-block',
  'end-of-data': 'bad-block',
  /** The data ends without the mark that the drive puts there, and the head is behind the last good record. */
  'no-end-mark': 'bad-block',
  overflow: 'end-of-tape',
  hardware: 'dead-drive',
  illegal: 'refused',
} as const satisfies Record<string, LibraryFault>;

export type Trouble = keyof typeof FAULTS;
export type DeviceKind = 'drive' | 'changer';

export class ScsiError extends LibraryError {
  constructor(
    readonly trouble: Trouble,
    readonly device: DeviceKind,
    message: string,
  ) {
    // Whatever ails a changer says nothing about a block, a cartridge or a drive.
    super(device === 'changer' ? 'unreachable' : FAULTS[trouble], message);
  }
}

export function isTrouble(error: unknown, ...troubles: Trouble[]): error is ScsiError {
  return error instanceof ScsiError && troubles.includes(error.trouble);
}

/** For a command that a device need not have. */
export function unlessIllegal(error: unknown): undefined {
  if (!isTrouble(error, 'illegal')) throw error;
  return undefined;
}

export type Diagnosis = readonly [trouble: Trouble, cause: string, nextStep: string];

const AGAIN = 'Try again. If it keeps happening, check the cable, the power and the adapter.';
const CLEAN = 'Clean the drive. If the cartridge fails again, move its data with `varve repack` and replace it.';
const PANEL = 'Look at its front panel.';
const LOOK = 'Run `varve library status` to take the inventory again.';
const SERVICE = 'Switch it off and on, and have it serviced if that does not help.';

/** By additional sense code and qualifier. They mean the same under every key but UNIT ATTENTION. */
const BY_CODE = new Map<number, Diagnosis>([
  [0x0400, ['working', 'it is not ready', 'Wait, and try again.']],
  [0x0402, ['empty', 'its cartridge is ejected', 'Push the cartridge in.']],
  [0x0403, ['not-ready', 'it needs a person', PANEL]],
  [0x0412, ['not-ready', 'it is offline', 'Put it online at its front panel.']],
  [0x0418, ['not-ready', 'a door is open', 'Close it.']],
  [0x0483, ['not-ready', 'a door is open', 'Close it.']],
  [0x1403, ['no-end-mark', 'the data stops short, as after a power cut during a write', 'Run `varve verify`.']],
  [0x3003, ['working', 'it holds a cleaning cartridge', 'Wait until the cleaning is done.']],
  [0x3005, ['protected', 'it can only read this generation of cartridge', 'Use a newer cartridge.']],
  [0x3007, ['not-ready', 'the cleaning failed', 'Use a new cleaning cartridge.']],
  [0x300c, ['protected', 'the cartridge is write-once', 'Use another cartridge.']],
  [0x300d, ['protected', 'the write-once cartridge fails its integrity check', 'Move its data with `varve repack`.']],
  [0x3b0d, ['not-ready', 'the place that it should go to is full', LOOK]],
  [0x3b0e, ['not-ready', 'the place that it should come from is empty', LOOK]],
  [0x3b11, ['not-ready', 'a magazine cannot be reached', 'Push the magazine in.']],
  [0x3b12, ['not-ready', 'a magazine is out', 'Push the magazine in.']],
  [0x5300, ['incompatible', 'the cartridge does not load or eject', 'Take it out, and check it for damage.']],
  [0x5302, ['not-ready', 'another program has locked the cartridge in', 'Stop that program.']],
]);

/** By additional sense code alone. */
const BY_FAMILY = new Map<number, Diagnosis>([
  [0x04, ['working', 'it is still getting ready', 'Wait. A new LTO-9 cartridge can take two hours at first.']],
  [0x27, ['protected', 'the cartridge is write-protected', 'Slide its tab back, or use another cartridge.']],
  [0x30, ['incompatible', 'it cannot use this kind of cartridge', 'Use one of a generation that the drive takes.']],
  [0x3a, ['empty', 'it holds no cartridge', 'Put one in.']],
  [0x3e, ['working', 'it is still starting', 'Wait, and try again.']],
  [0x74, ['incompatible', 'the cartridge is encrypted with a key that the drive lacks', 'Give the drive that key.']],
]);

const BY_KEY = new Map<number, Diagnosis>([
  [KEY.notReady, ['not-ready', 'it is not ready', PANEL]],
  [KEY.mediumError, ['medium', 'the tape is damaged there, or the head is dirty', CLEAN]],
  [KEY.hardwareError, ['hardware', 'it has a hardware fault', SERVICE]],
  [KEY.illegalRequest, ['illegal', 'it does not take that command', 'Run `varve library selftest`, and report it.']],
  [KEY.unitAttention, ['reset', 'it was reset, or its cartridges or settings were changed', AGAIN]],
  [KEY.dataProtect, ['protected', 'the cartridge may not be written', 'Check its tab, or use another cartridge.']],
  [KEY.blankCheck, ['end-of-data', 'the data on the cartridge ends before that', 'Run `varve verify`.']],
  [KEY.aborted, ['reset', 'it gave the command up', AGAIN]],
  [KEY.volumeOverflow, ['overflow', 'the tape is at its very end', 'Use another cartridge.']],
]);

export const UNEXPLAINED: Diagnosis = ['link', 'it gave an answer that Varve does not know', AGAIN];
export const TIMED_OUT: Diagnosis = ['link', 'it did not answer in time', SERVICE];
export const BUS_RESET: Diagnosis = ['reset', 'its bus was reset', AGAIN];
export const LINK_FAILED: Diagnosis = ['link', 'the connection to it failed', AGAIN];
export const BUSY: Diagnosis = ['taken', 'it stays busy', 'Stop whatever else uses it, and try again.'];
export const RESERVED: Diagnosis = [
  'taken',
  'another machine has reserved it',
  'Stop the program that uses it there. If that has crashed, switch the device off and on.',
];

export function diagnose({ key, code }: Sense): Diagnosis {
  const keyDecides = key === KEY.unitAttention || key === KEY.hardwareError || key === KEY.blankCheck;
  const precise = keyDecides ? undefined : (BY_CODE.get(code) ?? BY_FAMILY.get(code >> 8));
  return precise ?? BY_KEY.get(key) ?? UNEXPLAINED;
}
