// The fixed limits of the file system.

export const LIMITS = {
  nameBytes: 255,
  linkTargetBytes: 4095,
  fileBytes: 2 ** 50,
  hardLinks: 65_000,
  attributeNameBytes: 255,
  attributeValueBytes: 65_536,
  /** The kernel cannot list more. */
  attributeListBytes: 65_536,
  /** 511 entries. The kernel reads a list into one page, and a store must open on machines with the smallest. */
  aclBytes: 4096,
  snapshotNameBytes: 255,
  /** Of one restore or one transaction, which is held in memory and committed as one record. */
  stepsPerRecord: 2_000_000,
  openTransactions: 256,
} as const;
