// The [recalls] table of varve.toml: who may not bring released files back by reading them.
import { z } from 'zod';
import { Failure, messageOf } from '../../base/errors.js';
import { shortName } from '../../fs/posix/programs.js';
import { findAccount } from '../../fs/query/conditions/accounts.js';
import type { HsmOptions } from '../../hsm/index.js';

const MOST_NAMES = 256;
const HIGHEST_UID = 2 ** 32 - 2;
export const MOST_HEAD_BYTES = 64 * 2 ** 20;

const USER = 'Write a user as a name in quotes, or as a number.';
const user = z.union([z.int().min(0, USER).max(HIGHEST_UID, USER), z.string().min(1, USER)], USER);
const program = z.string().regex(/^[^/\0]+$/, 'Write a program as `ps -e` shows it, without its directory.');

export const RECALL_SETTINGS = {
  refuse_users: z.array(user).max(MOST_NAMES).prefault([]),
  refuse_programs: z.array(program).max(MOST_NAMES).prefault([]),
  head_only_programs: z.array(program).max(MOST_NAMES).prefault(['file']),
};

export const RECALL_NOTES = {
  refuse_users: [[], 'Names or numbers. Their reads of released data fail at once.'],
  refuse_programs: [[], 'The same for programs, as `ps -e` names them.'],
  head_only_programs: [['file'], 'These get the head of a released file, and no more.'],
} as const;

type RecallSettings = z.output<z.ZodObject<typeof RECALL_SETTINGS>>;

async function uidOf(name: string | number): Promise<number> {
  if (/^\d+$/.test(String(name))) return Number(name);
  const account = await findAccount('passwd', String(name));
  if (!account) throw new Failure('There is no such user.');
  return account.id;
}

/** A user who cannot be looked up is left out, and `onUnknown` is told why. */
export async function recallRulesOf(
  settings: RecallSettings,
  onUnknown: (problem: string) => void,
): Promise<NonNullable<HsmOptions['recallRules']>> {
  const uids = await Promise.all(
    settings.refuse_users.map((name) =>
      uidOf(name).catch((error: unknown) => onUnknown(`recalls.refuse_users names ${name}. ${messageOf(error)}`)),
    ),
  );
  return {
    refusedUsers: new Set(uids.filter((uid) => typeof uid === 'number')),
    refusedPrograms: new Set(settings.refuse_programs.map(shortName)),
    headOnlyPrograms: new Set(settings.head_only_programs.map(shortName)),
  };
}
