// Everything that can be asked of a daemon.
import type { z } from 'zod';
import { firstOf } from '../../base/assert.js';
import { UsageError } from '../../base/errors.js';
import type { Call } from '../control/protocol.js';
import { adoptMethods } from './adopt.js';
import { browseMethods } from './browse.js';
import { drillMethods } from './drill.js';
import { historyMethods } from './history.js';
import { libraryMethods } from './library.js';
import type { Method, Service } from './method.js';
import { mountMethods } from './mount.js';
import { policyMethods } from './policy.js';
import { poolMethods } from './pools.js';
import { purgeMethods } from './purge.js';
import { queryMethods } from './query.js';
import { tieringMethods } from './tiering.js';
import { transactionMethods } from './transactions.js';

const methods = {
  ...mountMethods,
  ...tieringMethods,
  ...libraryMethods,
  ...poolMethods,
  ...adoptMethods,
  ...drillMethods,
  ...historyMethods,
  ...purgeMethods,
  ...transactionMethods,
  ...queryMethods,
  ...browseMethods,
  ...policyMethods,
};

type Methods = typeof methods;
export type MethodName = keyof Methods;
export type ParamsOf<Name extends MethodName> = z.input<Methods[Name]['params']>;
export type ResultOf<Name extends MethodName> = Awaited<ReturnType<Methods[Name]['run']>>;
export type EventOf<Name extends MethodName> = Parameters<Parameters<Methods[Name]['run']>[2]['send']>[0];

export interface CallOptions<Event> {
  readonly signal?: AbortSignal | undefined;
  readonly onEvent?: (event: Event) => unknown;
}

export interface Client {
  call<Name extends MethodName>(
    name: Name,
    params: ParamsOf<Name>,
    options?: CallOptions<EventOf<Name>>,
  ): Promise<ResultOf<Name>>;
}

export async function dispatch(service: Service, name: string, params: unknown, call: Call<unknown>): Promise<unknown> {
  if (!Object.hasOwn(methods, name)) throw new UsageError(`The daemon has no method ${JSON.stringify(name)}.`);
  const chosen = methods[name as MethodName] as Method<z.ZodType, unknown, unknown>;
  const { data, error } = chosen.params.safeParse(params);
  if (error) throw new UsageError(`${name}: ${firstOf(error.issues).path.join('.')}: ${firstOf(error.issues).message}`);
  return await chosen.run(service, data, call);
}

/** Calls the methods in this process. */
export function localClient(service: Service): Client {
  const call = (name: string, params: unknown, { signal, onEvent }: CallOptions<unknown> = {}): Promise<unknown> =>
    dispatch(service, name, params, {
      signal: signal ?? new AbortController().signal,
      send: async (event) => void (await onEvent?.(event)),
    });
  return { call } as Client;
}
