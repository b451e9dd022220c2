// The control methods that purge a path's past, and say what the past costs.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { Failure, UsageError } from '../../base/errors.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import { finishPurges } from '../../fs/purge/finish.js';
import { planPurge, purge, type PurgeRequest } from '../../fs/purge/purge.js';
import { usageOf } from '../../fs/retention/usage.js';
import { isSpecialName } from '../../fs/special/names.js';
import type { Call } from '../control/protocol.js';
import type { Progress } from '../jobs.js';
import { cartridgesStillOn, describeStillOn, filesStillOn, setAsideIn, stillOn } from '../status/purges.js';
import { FILES } from '../store/layout.js';
import { bytesShape, method, type Service } from './method.js';

const asked = { path: bytesShape, writtenSince: z.string().max(1024).optional(), force: z.boolean().default(false) };

function plainPath(path: Bytes): Bytes {
  const names = splitPath(path);
  if (names.includes('..') || isSpecialName(names[0] ?? '')) {
    throw new UsageError(`${display(path)} is not a path of the present. Name it as it is or was, without a time.`);
  }
  return names.join('/');
}

function requestOf({ fs }: Service, { path, writtenSince, force }: z.output<z.ZodObject<typeof asked>>): PurgeRequest {
  const nowUs = fs.timeline.now();
  const writtenSinceUs = writtenSince === undefined ? undefined : Math.max(0, fs.timeline.read(writtenSince, nowUs));
  if ((writtenSinceUs ?? 0) > nowUs) throw new UsageError(`${writtenSince} is in the future.`);
  return { path: plainPath(path), writtenSinceUs, force };
}

/** The daemon's messages name files that it could not read or move. */
function mentions({ mounted }: Service, paths: readonly Bytes[]): string[] {
  const texts = paths.filter((path) => path !== '').map((path) => JSON.stringify(display(path)).slice(1, -1));
  const logs = mounted ? [FILES.log, `${FILES.log}.1`].map((name) => join(mounted.store, name)) : [];
  return logs
    .filter((log) => existsSync(log))
    .filter((log) => {
      const lines = readFileSync(log, 'utf8')
        .split('\n')
        .filter((line) => /"(path|subject|result)":/.test(line));
      return lines.some((line) => texts.some((text) => line.includes(text)));
    })
    .map((log) => `${log} mentions a purged name. Empty that file if the name itself is secret.`);
}

export const purgeMethods = {
  planPurge: method(asked, async (service, params, { signal }) => {
    const plan = await planPurge(service.fs, requestOf(service, params), signal);
    const { sinceUs } = plan;
    const media =
      sinceUs === undefined
        ? []
        : [
            ...filesStillOn(service, setAsideIn(service)),
            ...cartridgesStillOn(service.fs.hsm.gate.purges.foresee(sinceUs)),
          ];
    return { ...plan, stillOn: media, advice: describeStillOn(service, media, 'It could then still be on') };
  }),

  /** `untilUs` is that of a plan which the admin has agreed to. */
  purge: method(
    { ...asked, untilUs: z.int().nonnegative().optional() },
    async (service, params, call: Call<Progress>) => {
      const { fs, jobs } = service;
      fs.hsm.journal.assertWritable();
      const request = { ...requestOf(service, params), untilUs: params.untilUs };
      // A job's subject, result and failure go to the daemon's log, where no purged name belongs.
      const plan = await purge(fs, request, call.signal);
      const { result: problem } = await jobs.run({ action: 'purge', subject: '.', wait: true }, call, ({ signal }) =>
        finishPurges(fs, () => setAsideIn(service), signal).catch((error: unknown) => {
          if (signal.aborted || !(error instanceof Failure)) throw error;
          return `The past is gone from the mount, but not from all media. ${error.message} The mount keeps trying.`;
        }),
      );
      const media = stillOn(service);
      return {
        ...plan,
        stillOn: media,
        advice: describeStillOn(service, media, 'It may still be on'),
        problem: problem ?? null,
        warnings: mentions(service, [request.path, ...plan.otherNames, ...plan.namesakes]),
      };
    },
  ),

  purgeWriteOff: method(
    { labels: z.array(z.string().max(128)).min(1), dryRun: z.boolean() },
    async (service, { labels, dryRun }) => {
      const { gate, journal } = service.fs.hsm;
      gate.purges.writeOff(labels, dryRun);
      await journal.sync();
      return { stillOn: stillOn(service).filter(({ label }) => !labels.includes(label)) };
    },
  ),

  du: method(
    { path: bytesShape, by: z.enum(['directory', 'owner']).default('directory') },
    ({ fs }, { path, by }, { signal }) => usageOf(fs, { path: plainPath(path), by, signal }),
  ),
};
