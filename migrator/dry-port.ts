// The port for a dry run.
import { must } from '../base/assert.js';
import type { Candidate } from '../fs/policy/candidates.js';
import type { PolicyPort } from '../fs/policy/port.js';

/** Answers as if the moves had been made, and changes nothing. So a dry run takes the same steps as a real one. */
export function dryPort(port: PolicyPort): PolicyPort {
  const offered = new Map<number, Candidate>();
  const [archived, released] = [new Set<number>(), new Set<number>()];
  let freedBytes = 0;
  let historyFreedBytes = 0;
  let realBytes = 0;
  return {
    ...port,
    async standing(seen, signal) {
      const standing = await port.standing(seen, signal);
      realBytes = standing.usedBytes;
      return { ...standing, usedBytes: realBytes - freedBytes };
    },
    candidates(request, take, signal) {
      const done = request.rule.action === 'archive' ? archived : released;
      return port.candidates(
        request,
        (page) => {
          const candidates = page.candidates.filter(({ ino }) => !done.has(ino));
          for (const file of candidates) offered.set(file.ino, file);
          take({ ...page, candidates });
        },
        signal,
      );
    },
    move({ action, groups }) {
      for (const [ino] of groups.flat()) {
        if (action === 'archive' || action === 'migrate') archived.add(ino);
        if (action === 'release' || action === 'migrate') released.add(ino);
        if (action !== 'archive')
          freedBytes +=
            (released.has(ino) ? 1 : -1) * must(offered.get(ino), 'only a file that was offered is moved').bytes;
      }
      return Promise.resolve({ changed: [], failures: [], usedBytes: realBytes - freedBytes });
    },
    async migrateHistory(request, signal) {
      if (historyFreedBytes > 0) return { bytes: 0, usedBytes: realBytes - freedBytes };
      const goalBytes = (request.goalBytes ?? 0) + Math.max(0, freedBytes);
      const { bytes, usedBytes } = await port.migrateHistory({ ...request, goalBytes, dryRun: true }, signal);
      historyFreedBytes = realBytes - usedBytes;
      freedBytes += historyFreedBytes;
      return { bytes, usedBytes: realBytes - freedBytes };
    },
    sync: () => Promise.resolve(),
    changeSnapshots: () => Promise.resolve(),
  };
}
