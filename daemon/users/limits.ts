// What one ordinary user may take of the daemon. The admin's socket has none of these limits, and shares no count.

export const USER_LIMITS = {
  connections: 8,
  /** With this many open, each user is held to one, so that a few cannot shut out the rest. */
  crowd: 64,
  allConnections: 512,
  jobs: 8,
  /** Of the 1024 that the daemon runs. */
  allJobs: 512,
  paths: 20_000,
  expressionLength: 2048,
  requestMs: 10_000,
  unreadMs: 60_000,
  /** A recall is a job, and takes as long as its media do. */
  callMs: 600_000,
};

export type UserLimits = typeof USER_LIMITS;
