// The commands that the fake devices know: their codes, the way their data goes, and the time that they may need.

interface Shape {
  readonly opcode: number;
  readonly direction: 'none' | 'in' | 'out';
  /** Where the CDB gives the length of the data, and in how many bytes. */
  readonly length?: readonly [offset: number, width: number];
  /** The shortest time-out that is safe: what LTFS allows an LTO-9 drive, and mtx a changer. */
  readonly seconds: number;
}

const SHAPES = {
  'TEST UNIT READY': { opcode: 0x00, direction: 'none', seconds: 60 },
  REWIND: { opcode: 0x01, direction: 'none', seconds: 600 },
  'REQUEST SENSE': { opcode: 0x03, direction: 'in', length: [4, 1], seconds: 60 },
  'FORMAT MEDIUM': { opcode: 0x04, direction: 'none', seconds: 3000 },
  'READ BLOCK LIMITS': { opcode: 0x05, direction: 'in', seconds: 60 },
  'INITIALIZE ELEMENT STATUS': { opcode: 0x07, direction: 'none', seconds: 1800 },
  READ: { opcode: 0x08, direction: 'in', length: [2, 3], seconds: 2340 },
  WRITE: { opcode: 0x0a, direction: 'out', length: [2, 3], seconds: 1500 },
  'WRITE FILEMARKS': { opcode: 0x10, direction: 'none', seconds: 1620 },
  SPACE: { opcode: 0x11, direction: 'none', seconds: 2940 },
  INQUIRY: { opcode: 0x12, direction: 'in', length: [3, 2], seconds: 60 },
  'MODE SELECT': { opcode: 0x15, direction: 'out', length: [4, 1], seconds: 60 },
  RESERVE: { opcode: 0x16, direction: 'none', seconds: 60 },
  RELEASE: { opcode: 0x17, direction: 'none', seconds: 60 },
  // A short one, which only writes an end of data. A long one is judged by the time that it takes.
  ERASE: { opcode: 0x19, direction: 'none', seconds: 1500 },
  'MODE SENSE': { opcode: 0x1a, direction: 'in', length: [4, 1], seconds: 60 },
  'LOAD UNLOAD': { opcode: 0x1b, direction: 'none', seconds: 960 },
  'PREVENT ALLOW': { opcode: 0x1e, direction: 'none', seconds: 60 },
  LOCATE: { opcode: 0x2b, direction: 'none', seconds: 2940 },
  'READ POSITION': { opcode: 0x34, direction: 'in', seconds: 60 },
  'LOG SENSE': { opcode: 0x4d, direction: 'in', length: [7, 2], seconds: 60 },
  'MODE SELECT 10': { opcode: 0x55, direction: 'out', length: [7, 2], seconds: 60 },
  'MODE SENSE 10': { opcode: 0x5a, direction: 'in', length: [7, 2], seconds: 60 },
  'PERSISTENT RESERVE IN': { opcode: 0x5e, direction: 'in', length: [7, 2], seconds: 60 },
  'PERSISTENT RESERVE OUT': { opcode: 0x5f, direction: 'out', length: [5, 4], seconds: 60 },
  'READ ATTRIBUTE': { opcode: 0x8c, direction: 'in', length: [10, 4], seconds: 60 },
  'WRITE ATTRIBUTE': { opcode: 0x8d, direction: 'out', length: [10, 4], seconds: 60 },
  'SPACE 16': { opcode: 0x91, direction: 'none', seconds: 2940 },
  'LOCATE 16': { opcode: 0x92, direction: 'none', seconds: 2940 },
  'MOVE MEDIUM': { opcode: 0xa5, direction: 'none', seconds: 300 },
  'READ ELEMENT STATUS': { opcode: 0xb8, direction: 'in', length: [7, 3], seconds: 300 },
} as const satisfies Record<string, Shape>;

export type CommandName = keyof typeof SHAPES;
export const COMMANDS: Readonly<Record<CommandName, Shape>> = SHAPES;

const NAMES = new Map(Object.entries(COMMANDS).map(([name, { opcode }]) => [opcode, name as CommandName]));

export function nameOf(cdb: Buffer): CommandName | undefined {
  return NAMES.get(cdb[0]);
}

/** The top three bits of the operation code fix it. */
export function cdbLength(opcode: number): number | undefined {
  return [6, 10, 10, undefined, 16, 12][opcode >> 5];
}
