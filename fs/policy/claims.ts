// What a rule's action means for one file.
import type { Subject } from '../query/instant.js';

export const FILE_ACTIONS = ['archive', 'release', 'migrate', 'recall', 'pin', 'keep'] as const;
export type FileAction = (typeof FILE_ACTIONS)[number];

/** As much of a rule as the daemon needs to tell which files are that rule's. */
export interface Claim {
  readonly where: string;
  readonly action: FileAction;
  /** An archived file with fewer is archived again. */
  readonly copies: number;
  /** The inodes for which its action has lately failed, or all of them. */
  readonly failed: readonly number[] | 'all';
}

/** Why the action cannot succeed for a regular file, if it cannot. */
export function obstacleTo(action: FileAction, subject: Subject): string | undefined {
  const { state, unarchivedBytes } = subject.fileState;
  if (action === 'keep') return undefined;
  if (state === 'lost') return 'some of its data is lost';
  if ((action === 'release' || action === 'migrate') && subject.pinned) return 'it is pinned';
  return action === 'release' && unarchivedBytes > 0 ? 'it is not archived' : undefined;
}

/** The bytes that the action would move. Undefined if it has nothing to do. */
export function workFor({ action, copies }: Claim, subject: Subject): number | undefined {
  const { size, dataBytes } = subject.inode;
  const found = subject.fileState;
  const offline = found.state === 'released' ? dataBytes : size - found.onlineBytes;
  const uncopied = found.copies >= copies ? 0 : copies > 1 ? dataBytes : found.unarchivedBytes;
  switch (action) {
    case 'archive':
      return uncopied || undefined;
    case 'release':
      return dataBytes - offline || undefined;
    case 'migrate':
      return dataBytes - offline || uncopied || undefined;
    case 'recall':
      return offline || undefined;
    case 'pin':
      return offline > 0 || !subject.pinned ? offline : undefined;
    case 'keep':
      return undefined;
  }
}

/** Whether a rule whose condition holds counts as succeeding, so that no lower rule gets the file. */
export function succeeds(claim: Claim, subject: Subject): boolean {
  if (obstacleTo(claim.action, subject) !== undefined) return false;
  const failing = claim.failed === 'all' || claim.failed.includes(subject.inode.ino);
  return !failing || workFor(claim, subject) === undefined;
}
