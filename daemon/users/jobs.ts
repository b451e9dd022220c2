// Records whose each job is, and holds each ordinary user to their own.
import { lastOf } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import type { Call } from '../control/protocol.js';
import { Jobs, type JobRequest, type JobView, type Outcome, type Progress, type Running } from '../jobs.js';
import type { UserLimits } from './limits.js';

export interface OwnedJob extends JobView {
  /** Who asked for it. For work that the daemon began by itself, its own user. */
  readonly uid: number;
}

/** A call that came on the users' socket. */
export interface UsersCall<Event> extends Call<Event> {
  readonly uid: number;
  readonly limits: UserLimits;
  /** Its job keeps a part of the cache for as long as a reader takes. */
  readonly inOrder?: boolean;
}

interface Owner {
  readonly uid: number;
  readonly isOrdinary: boolean;
  readonly inOrder: boolean;
}

function isUsers<Event>(call: Call<Event>): call is UsersCall<Event> {
  return 'limits' in call;
}

export class OwnedJobs extends Jobs {
  /** Root without its capabilities may be an ordinary user, so the uid alone does not tell an admin's job. */
  readonly #owners = new Map<number, Owner>();

  override list(): OwnedJob[] {
    return super.list().map((job) => ({ ...job, uid: this.#owners.get(job.id)?.uid ?? ownUid() }));
  }

  /** The jobs of ordinary users, or of one. */
  ofUsers(uid?: number): OwnedJob[] {
    return this.list().filter((job) => this.#owners.get(job.id)?.isOrdinary && (uid ?? job.uid) === job.uid);
  }

  override run<Result>(
    request: JobRequest,
    call: Call<Progress>,
    work: (running: Running) => Promise<Result>,
  ): Promise<Outcome<Result>> {
    if (isUsers(call)) this.#requireRoom(call);
    const outcome = super.run(request, call, work);
    const running = super.list();
    const ids = new Set(running.map(({ id }) => id));
    for (const id of this.#owners.keys()) if (!ids.has(id)) this.#owners.delete(id);
    // A job is listed once its work has begun, and so after any other that this began.
    const inOrder = isUsers(call) && call.inOrder === true;
    this.#owners.set(lastOf(running).id, { uid: call.uid ?? ownUid(), isOrdinary: isUsers(call), inOrder });
    return outcome;
  }

  /** Another's job is refused as one that does not exist. */
  cancelOwn(uid: number, id: number): void {
    if (this.ofUsers(uid).some((job) => job.id === id)) return this.cancel(id);
    throw new Failure(`You have no job ${id}; it may have ended. See \`varve queue\`.`);
  }

  #requireRoom({ uid, limits, inOrder }: UsersCall<Progress>): void {
    const rival = inOrder && this.ofUsers(uid).find(({ id }) => this.#owners.get(id)?.inOrder);
    if (rival) {
      throw new Failure(
        `A user may run one recall --in-order at a time. Read the files of job ${rival.id}, or cancel it.`,
      );
    }
    if (this.ofUsers(uid).length >= limits.jobs) {
      throw new Failure(`You have ${limits.jobs} jobs, the most that a user may. See \`varve queue\`.`);
    }
    if (this.ofUsers().length >= limits.allJobs)
      throw new Failure('Users have too many jobs running. Try again later.');
  }
}
