// User and group names, from getent, which also knows those that LDAP or SSSD serve.
import { execFile } from 'node:child_process';
import { LRUCache } from 'lru-cache';
import { Failure } from '../../../base/errors.js';

export type AccountDatabase = 'passwd' | 'group';
export interface Account {
  readonly name: string;
  readonly id: number;
}

const NOT_FOUND = 2;
const answers = new LRUCache<string, Account>({ max: 4096, ttl: 60_000 });

function getent(database: AccountDatabase, key: string): Promise<Account | undefined> {
  return new Promise((resolve, reject) => {
    execFile('getent', ['--', database, key], { timeout: 10_000, cwd: '/' }, (error, output) => {
      const [name = '', , id] = output.split(':');
      if (!error) resolve({ name, id: Number(id) });
      else if (error.code === NOT_FOUND) resolve(undefined);
      else reject(new Failure(`Cannot look up a name with getent (${error.code ?? 'no answer'}). Use its number.`));
    });
  });
}

/** By name or by number. */
export async function findAccount(database: AccountDatabase, key: string): Promise<Account | undefined> {
  if (!/^[^\0]{1,256}$/.test(key)) return undefined;
  const account = answers.get(`${database} ${key}`) ?? (await getent(database, key));
  answers.set(`${database} ${key}`, account, { noUpdateTTL: true });
  return account;
}
