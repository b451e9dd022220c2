// The figures of the devices that the robot can imitate.

/** A seek costs its start-up plus the distance in bytes over the seek rate. */
export interface LinearMotion {
  readonly kind: 'linear';
  readonly startupSeconds: number;
  readonly bytesPerSecond: number;
}

/** The data runs up and down the tape in wraps, so a seek costs by the distance along the tape. */
export interface SerpentineMotion {
  readonly kind: 'serpentine';
  readonly wrapBytes: number;
  readonly startupSeconds: number;
  readonly reversalSeconds: number;
  /** From one end of the tape to the other. */
  readonly locateSeconds: number;
  readonly rewindSeconds: number;
}

export interface Preset {
  readonly drives: number;
  readonly tapes: number;
  readonly tapeBytes: number;
  readonly writeOnce: boolean;
  readonly readBytesPerSecond: number;
  readonly writeBytesPerSecond: number;
  readonly unloadSeconds: number;
  /** The arm's time to bring a cartridge to a drive, and to take one back to its slot. */
  readonly fetchSeconds: number;
  readonly stowSeconds: number;
  readonly loadSeconds: number;
  readonly motion: LinearMotion | SerpentineMotion;
}

const MB = 1e6;
const GB = 1e9;

// The older devices are known by one figure for a whole switch, so all of it occupies the arm.
function jukebox(
  switchSeconds: number,
  transferMBps: number,
  seekMBps: number,
  startupSeconds: number,
  drives: number,
  tapeGB: number,
  tapes: number,
): Preset {
  return {
    drives,
    tapes,
    tapeBytes: Math.round(tapeGB * GB),
    writeOnce: false,
    readBytesPerSecond: transferMBps * MB,
    writeBytesPerSecond: transferMBps * MB,
    unloadSeconds: 0,
    fetchSeconds: switchSeconds,
    stowSeconds: 0,
    loadSeconds: 0,
    motion: { kind: 'linear', startupSeconds, bytesPerSecond: seekMBps * MB },
  };
}

export const PRESET_NAMES = ['lto9', 'sony-worm', 'exabyte', 'metrum', 'dms', 'stacker', 'hp6300'] as const;
export type PresetName = (typeof PRESET_NAMES)[number];
export const DEFAULT_PRESET: PresetName = 'lto9';

export const PRESETS: Readonly<Record<PresetName, Preset>> = {
  lto9: {
    drives: 2,
    tapes: 16,
    tapeBytes: 18_000 * GB,
    writeOnce: false,
    readBytesPerSecond: 400 * MB,
    writeBytesPerSecond: 400 * MB,
    unloadSeconds: 30,
    fetchSeconds: 3,
    stowSeconds: 3,
    loadSeconds: 17,
    // Fitted to the published averages: 45 s to locate from the start, 55 s to rewind.
    motion: {
      kind: 'serpentine',
      wrapBytes: (18_000 * GB) / 280,
      startupSeconds: 4,
      reversalSeconds: 2,
      locateSeconds: 80,
      rewindSeconds: 110,
    },
  },
  'sony-worm': { ...jukebox(8, 0.8, Infinity, 0.5, 2, 3.27, 100), writeOnce: true },
  exabyte: jukebox(171, 0.47, 36.2, 16, 4, 5, 116),
  metrum: jukebox(58.1, 1.2, 115, 20, 5, 14.5, 600),
  dms: jukebox(39, 32, 530, 5, 2, 41, 320),
  stacker: jukebox(30, 2, 140, 1.3, 1, 10, 10),
  // The seek time and the capacity are assumed, as those of a magneto-optical disk of its day.
  hp6300: { ...jukebox(13.5, 0.451, Infinity, 0.1, 2, 0.65, 32), writeBytesPerSecond: 0.204 * MB },
};

/** The same device with every length in bytes divided by `factor`, and every time as it was. */
export function shrunk(preset: Preset, factor: number): Preset {
  const { motion } = preset;
  return {
    ...preset,
    tapeBytes: Math.ceil(preset.tapeBytes / factor),
    readBytesPerSecond: preset.readBytesPerSecond / factor,
    writeBytesPerSecond: preset.writeBytesPerSecond / factor,
    motion:
      motion.kind === 'linear'
        ? { ...motion, bytesPerSecond: motion.bytesPerSecond / factor }
        : { ...motion, wrapBytes: motion.wrapBytes / factor },
  };
}
