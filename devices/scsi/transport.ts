// The one call through which Varve speaks to a drive or a changer, in the shape of Linux's SG_IO.

export interface ScsiCommand {
  readonly cdb: Buffer;
  /** `in` is from the device. */
  readonly direction: 'none' | 'in' | 'out';
  /** The bytes to send, or the room for those that come back. */
  readonly data: Buffer;
  readonly timeoutMs: number;
}

/** The fields of `sg_io_hdr` that the kernel fills in. */
export interface ScsiReply {
  /** The device's status byte: 0 is GOOD, 2 is CHECK CONDITION. */
  readonly status: number;
  readonly hostStatus: number;
  readonly driverStatus: number;
  /** How many bytes of `data` were not transferred. */
  readonly residue: number;
  readonly sense: Buffer;
}

export interface ScsiPort {
  /** Rejects, with an errno as its `code`, only when the call itself fails. A command that fails has a reply. */
  execute(command: ScsiCommand): Promise<ScsiReply>;
  close(): Promise<void>;
}

/** The machine's SCSI generic devices. */
export interface ScsiBus {
  /** Paths such as `/dev/sg3`. They change between boots, and include disks. */
  paths(): Promise<string[]>;
  /** SCSI's peripheral device type, which the kernel knows without a command: 1 is a tape drive and 8 a changer. */
  typeOf(path: string): Promise<number>;
  /** Exclusively: rejects with `EBUSY` while another has the device open. */
  open(path: string): Promise<ScsiPort>;
}
