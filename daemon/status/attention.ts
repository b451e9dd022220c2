// What an admin must see to, most urgent first.
import { formatDuration, formatSize } from '../../base/text/units.js';
import type { FileSystem } from '../../fs/file-system.js';
import { isOnline, type Hsm } from '../../hsm/index.js';
import type { Service } from '../methods/method.js';
import { mostLagMs } from '../pace.js';
import { deviceOf } from '../pools/arrange.js';
import type { Assessment } from '../protection/assessor.js';
import { protectionProblems } from '../protection/report.js';
import { clockProblems } from './clock-problems.js';
import { purgeProblems } from './purges.js';

const LOW_POOL_SHARE = 0.2;

function poolProblems({ hsm: { libraries }, options }: FileSystem): string[] {
  const choices = new Set(options.target.map((pools) => pools.join(' or ')));
  return [...choices].flatMap((choice) => {
    const members = libraries.all().filter((some) => isOnline(some) && choice.split(' or ').includes(some.pool));
    if (members.length === 0 && !libraries.allAnswered) return [];
    if (members.length === 0 && choice.split(' or ').every((pool) => options.away?.includes(pool))) {
      return `Pool ${choice} is off site, so nothing can be archived. Bring it back, or add another with \`varve pool add\`.`;
    }
    if (members.some(({ device }) => device.library.traits.supply === 'on-demand')) return [];
    const open = members.filter(({ label, usedBytes }) => usedBytes === 0 || libraries.stateOf(label) === 'open');
    const freeBytes = open.reduce((sum, { capacityBytes, usedBytes }) => sum + capacityBytes - usedBytes, 0);
    if (freeBytes > members.reduce((sum, { capacityBytes }) => sum + capacityBytes, 0) * LOW_POOL_SHARE) return [];
    return `Pool ${choice} has few free cartridges: ${formatSize(freeBytes)} left. Use \`varve library add\` or \`varve repack\`.`;
  });
}

function absenceProblems(service: Service): string[] {
  const { fs, config, mounted } = service;
  return fs.options.devices.flatMap((device) => {
    const absence = device.library.absence?.();
    if (!absence) return [];
    const mirror = config.archive.mirrors.find((pool) => deviceOf(service, pool) === device);
    const wayOut = ` Archiving waits for this mirror. To go on without it, run \`varve library export ${mounted?.mountpoint ?? 'MNT'} --pool ${mirror} --as-is\`.`;
    return `${absence.message} Until then nothing is written to it, and nothing is released on its account.${mirror === undefined ? '' : wayOut}`;
  });
}

/** One line for each pool. What is paid for anyway costs nothing by staying, and gets none. */
function retentionProblems({ libraries }: Hsm): string[] {
  const pools = new Map<string, { bytes: number; leftMs: number; reason: string }>();
  for (const [label, retention] of libraries.retained()) {
    const cartridge = libraries.find(label);
    if (!cartridge || retention.kind !== 'locked') continue;
    const before = pools.get(cartridge.pool);
    const longest = before && before.leftMs > retention.leftMs ? before : retention;
    pools.set(cartridge.pool, { ...longest, bytes: (before?.bytes ?? 0) + cartridge.usedBytes });
  }
  return [...pools].map(
    ([pool, { bytes, reason }]) =>
      `Pool ${pool} cannot free ${formatSize(bytes)} of emptied cartridges yet. ${reason} They are erased once that is allowed.`,
  );
}

/** For how long the archive has lacked some change. After a quiet time it counts from the latest change. */
function staleSeconds({ journal, archive }: Hsm, unarchivedSeconds: number): number {
  const unshipped = journal.lastRecordUs > archive.recordsThroughUs && archive.recordsThroughUs > 0;
  return Math.max(unarchivedSeconds, unshipped ? journal.time.ageUs(journal.lastRecordUs, journal.stamp()) / 1e6 : 0);
}

export function attentionOf(service: Service, assessment: Assessment, unarchivedSeconds: number): string[] {
  const { fs, config, mounted, notices } = service;
  const { hsm } = fs;
  const protection = [
    ...(assessment.keyProblem === undefined ? [] : [assessment.keyProblem]),
    ...(config.follow ? [] : absenceProblems(service)),
    ...hsm.libraries
      .refusals()
      .flatMap(({ message }) => ([...notices.values()].join().includes(message) ? [] : message)),
    ...protectionProblems(fs, assessment, mounted?.mountpoint ?? 'MNT'),
  ];
  const lagMs = 1000 * (mounted?.lagSeconds() ?? 0);
  if (config.follow) {
    const late = lagMs > mostLagMs(service);
    return [
      ...(late ? [`The archive was last read ${formatDuration(lagMs)} ago.`] : []),
      ...protection,
      ...notices.values(),
      ...purgeProblems(service),
      ...clockProblems(fs),
    ];
  }
  const staleMs = 1000 * staleSeconds(hsm, unarchivedSeconds);
  const dead = fs.options.devices.flatMap(({ library }) => library.drives()).filter(({ working }) => !working).length;
  return [
    hsm.gate.fault !== undefined && `The store is read-only: ${hsm.gate.fault}`,
    ...protection,
    ...notices.values(),
    hsm.cache.usedBytes > hsm.cache.limitBytes * config.cache.high_mark && (hsm.cache.problem ?? false),
    ...hsm.disks.problems(),
    !fs.options.catalog.checked &&
      'The catalog has no checksums yet, as its disk had no room for a copy of it, or another program had it open. ' +
        'Mend that, then unmount and mount.',
    ...clockProblems(fs),
    staleMs > config.archive.max_unarchived &&
      `The recovery point is stale: changes have stayed unarchived for ${formatDuration(staleMs)}, and ` +
        `max_unarchived is ${formatDuration(config.archive.max_unarchived)}. Start \`varve migrator\`, or run \`varve sync\`.`,
    ...purgeProblems(service),
    ...poolProblems(fs),
    ...fs.options.devices.flatMap(({ library }) => library.problems?.() ?? []),
    ...retentionProblems(hsm),
    dead > 0 && `Drives that do not work: ${dead}. See \`varve library status\`.`,
  ].filter((line) => line !== false);
}
