// Lets the test's own process act as another user, which costs far less than a process for each step.
import { onTestFinished } from 'vitest';

export interface Identity {
  readonly uid: number;
  readonly gid: number;
  readonly groups: readonly number[];
}

/** Nothing else may be running in this process meanwhile. With another effective user it has no capability. */
export function become({ uid, gid, groups }: Identity): () => void {
  const own = process.getgroups!();
  process.setgroups!(groups);
  process.setegid!(gid);
  process.seteuid!(uid);
  return () => {
    process.seteuid!(0);
    process.setegid!(0);
    process.setgroups!(own);
  };
}

export function as<T>(who: Identity, work: () => T): T {
  const back = become(who);
  try {
    return work();
  } finally {
    back();
  }
}

export async function during<T>(who: Identity, work: () => Promise<T>): Promise<T> {
  const back = become(who);
  // A test that runs out of time is left where it waits, and only root can clear up after it.
  onTestFinished(() => void (process.geteuid!() === 0 || back()));
  try {
    return await work();
  } finally {
    back();
  }
}
