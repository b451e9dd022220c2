// The control methods for transactions.
import { z } from 'zod';
import type { Clock } from '../../base/clock.js';
import { formatTime } from '../../base/text/times.js';
import { deferred } from '../../base/waiting.js';
import type { Call } from '../control/protocol.js';
import { method, uidShape } from './method.js';

const id = z.string().max(64);

function wallTimeOf(clock: Clock, monotonicUs: number): string {
  return formatTime(Math.floor(clock.nowUs() + monotonicUs - clock.monotonicUs()));
}

export const transactionMethods = {
  txnBegin: method({ uid: uidShape, idleMs: z.number().positive() }, ({ fs }, { uid, idleMs }) => ({
    id: fs.transactions.begin(uid, idleMs).id,
  })),

  /** Its one event is the id of a transaction that is aborted, if still open, when the caller goes. */
  txnHold: method({ uid: uidShape }, async ({ fs }, { uid }, call: Call<string>) => {
    const transaction = fs.transactions.begin(uid, undefined);
    const gone = deferred();
    call.signal.addEventListener('abort', () => gone.resolve());
    await call.send(transaction.id);
    if (!call.signal.aborted) await gone.promise;
    if (fs.transactions.find(transaction.id)) fs.transactions.abort(transaction.id);
  }),

  txnCommit: method({ id }, async ({ fs }, { id }) => ({ time: fs.timeline.name(await fs.transactions.commit(id)) })),

  txnAbort: method({ id }, ({ fs }, { id }) => fs.transactions.abort(id)),

  txnList: method({}, ({ fs }) =>
    fs.transactions.list().map(({ id, owner, startedUs, expiresUs }) => ({
      id,
      uid: owner,
      started: fs.timeline.name(startedUs),
      expires: expiresUs === undefined ? null : wallTimeOf(fs.options.clock, expiresUs),
    })),
  ),
};
